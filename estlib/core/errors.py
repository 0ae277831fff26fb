"""The errors and warnings that estlib raises."""

import warnings
from importlib import import_module
from inspect import currentframe
from types import ModuleType
from typing import Any


class EstlibError(ValueError):
    """Input that estlib cannot use. The message names the argument and the cause."""


class NotIdentifiableError(EstlibError):
    """The target depends on something that the data cannot see.

    ``.direction`` is a change of the unknowns that moves the target but not the observations.
    """

    def __init__(self, message: str, direction: Any = None) -> None:
        super().__init__(message)
        self.direction = direction


class EstlibWarning(UserWarning):
    """A result was returned, but there is something to know about it."""


class ConvergenceWarning(EstlibWarning):
    """A solver stopped short of its tolerance. The message gives the gap that it reached."""


def warn(message: str, category: type[EstlibWarning] = EstlibWarning) -> None:
    """Give an ``EstlibWarning`` that points at the caller's code, from any depth in estlib."""
    frame, level = currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("estlib."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def optional(module: str, extra: str = "book") -> ModuleType:
    """Import a module that comes with an extra, or say which extra is missing."""
    try:
        return import_module(module)
    except ImportError as error:
        raise EstlibError(
            f"this needs {module.partition('.')[0]}, which comes with estlib's '{extra}' extra: "
            f'run pip install ".[{extra}]" in a clone of estlib'
        ) from error
