"""What the times of a series mean: dates and their text, calendar rules, and the time axis."""
