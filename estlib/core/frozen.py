"""The base of objects that do not change once they are made."""

import numpy as np


class Frozen:
    """Attributes are given once, through ``_set``; arrays among them become read-only."""

    def _set(self, **attributes: object) -> None:
        for value in attributes.values():
            if isinstance(value, np.ndarray):
                value.setflags(write=False)
        self.__dict__.update(attributes)

    def __setattr__(self, name: str, value: object) -> None:
        self.__delattr__(name)

    def __delattr__(self, name: str) -> None:
        raise AttributeError(
            f"a {type(self).__name__} is immutable: make a new one to change {name}"
        )
