"""What notebooks need. These modules depend on the ``book`` extra."""
