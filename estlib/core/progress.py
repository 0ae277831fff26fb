"""A line that says what a long call is doing, if a person is there to see it."""

import os
import shutil
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from functools import wraps
from typing import Any, ParamSpec, TypeVar

DELAY = 3.0  # seconds that a call takes before anything shows
INTERVAL = 0.5  # seconds between two drawings

P = ParamSpec("P")
T = TypeVar("T")


class _Terminal:
    """One line of standard error, which is written over."""

    width = 0

    def __call__(self, text: str) -> None:
        text = text[: shutil.get_terminal_size().columns - 1]
        sys.stderr.write(f"\r{text:{self.width}}\r")
        sys.stderr.flush()
        self.width = len(text)


class _Notebook:
    """One output of the running cell, which is replaced."""

    handle: Any = None

    def __call__(self, text: str) -> None:
        content = {"text/plain": text} if text else {}
        if self.handle is None:
            display = sys.modules["IPython.display"].display
            self.handle = display(content, raw=True, display_id=True)
        else:
            self.handle.update(content, raw=True)


def _screen() -> Callable[[str], None] | None:
    """Where a person is watching, if anywhere."""
    screen = _notebook_or_terminal()
    if screen is None or os.environ.get("ESTLIB_PROGRESS") == "0" or os.environ.get("CI"):
        return None
    return screen


def _notebook_or_terminal() -> Callable[[str], None] | None:
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    with suppress(AttributeError, KeyError, ValueError):
        if (kernel := getattr(shell, "kernel", None)) is not None:
            # Programs that run notebooks tell the kernel that nobody can answer a prompt.
            return _Notebook() if kernel.get_parent()["content"]["allow_stdin"] else None
        if sys.stderr.isatty() and os.environ.get("TERM") != "dumb":
            return _Terminal()
    return None


class _Line:
    """The main thread's tasks, one within another. A second thread draws them."""

    def __init__(self) -> None:
        self.tasks: list[list[str]] = []  # the label of each, and its last report
        self.screen: Callable[[str], None] | None = None
        self.began, self.drawn, self.watched = 0.0, False, False
        self.lock = threading.RLock()

    def begin(self, label: str) -> None:
        with self.lock:
            if not self.tasks:
                self.screen, self.began = _screen(), time.monotonic()
            if self.screen and not self.watched:
                threading.Thread(target=self._watch, daemon=True).start()
                self.watched = True
            self.tasks.append([label, ""])

    def end(self) -> None:
        with self.lock:
            del self.tasks[-1:]
            if self.drawn and not self.tasks:
                self._draw("")

    def _watch(self) -> None:
        while True:
            time.sleep(INTERVAL)
            with self.lock:
                if not (self.tasks and self.screen):
                    self.watched = False
                    return
                if (elapsed := time.monotonic() - self.began) >= DELAY:
                    label, note = self.tasks[-1]
                    self._draw(f"estlib, {elapsed:.0f} s: {label}{', ' * bool(note)}{note}")

    def _draw(self, text: str) -> None:
        self.drawn = bool(text)
        with suppress(OSError, ValueError):  # a screen that has closed must not stop the work
            if self.screen:
                self.screen(text)


_line = _Line()
if hasattr(os, "register_at_fork"):  # a child has no drawing thread, which may hold the lock
    os.register_at_fork(after_in_child=lambda: _Line.__init__(_line))


def _in_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


def shows_progress(label: str) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """Decorate a function that may take long. ``label`` says what it is doing."""

    def decorate(function: Callable[P, T]) -> Callable[P, T]:
        @wraps(function)
        def shown(*args: P.args, **kwargs: P.kwargs) -> T:
            if not _in_main_thread():
                return function(*args, **kwargs)
            _line.begin(label)
            try:
                return function(*args, **kwargs)
            finally:
                _line.end()

        return shown

    return decorate


def report_progress(note: str) -> None:
    """Say how far the innermost such function has come."""
    if _line.tasks and _in_main_thread():
        _line.tasks[-1][1] = note
