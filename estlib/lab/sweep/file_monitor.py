"""Runs inside a sweep's kernel, and reports in a file what the notebook recorded and read.

Jupyter's output channel drops messages when it is full, and a file does not. This script imports
nothing from estlib, which the notebook may want to find on a path of its own.
"""

import hashlib
import json
import os
import site
import sys
import sysconfig
from contextlib import suppress
from typing import Any

NAME = "_estlib_file_monitor"

_SYSTEM = ("/dev", "/etc", "/proc", "/sys", "/usr/lib", "/usr/share")
_CACHES = ("~/.cache", "~/.config", "~/.ipython", "~/.matplotlib")
_SETTINGS = ("IPYTHONDIR", "MPLCONFIGDIR", "NUMBA_CACHE_DIR", "XDG_CACHE_HOME")
_IMPORTERS = ("importlib", "_frozen_importlib", "zipimport")
_CODE = (".py", ".pyc", ".nbi", ".nbc")


def fingerprint(path: str) -> str | None:
    """The SHA-256 of a file, or of the names in a folder. It is ``None`` if there is neither."""
    with suppress(OSError, ValueError):
        if os.path.isdir(path := os.path.expanduser(path)):
            return hashlib.sha256(json.dumps(sorted(os.listdir(path))).encode()).hexdigest()
        if os.path.isfile(path):
            with open(path, "rb") as file:
                return hashlib.file_digest(file, "sha256").hexdigest()
    return None


class FileMonitor:
    """Fingerprints each file before the notebook first reads it."""

    def __init__(self, report: str) -> None:
        self.report, self.home = report, os.getcwd()
        self.before: dict[str, str | None] = {}  # by absolute path
        self.labels: dict[str, str] = {}  # relative, where the notebook gave them so
        self.read: set[str] = set()
        self.written: set[str] = set()
        folders = [*_SYSTEM, *map(os.path.expanduser, _CACHES), *map(os.getenv, _SETTINGS)]
        folders += [sysconfig.get_path("stdlib"), *site.getsitepackages(), site.USER_SITE]
        self.ignored = tuple(os.path.join(os.path.abspath(f), "") for f in folders if f)

    def start(self) -> None:
        modules: dict[str, Any] = sys.modules
        modules[NAME] = self
        sys.addaudithook(self._hear)

    def name(self, parameters: list[str]) -> None:
        """Note the files that the caller's parameters name: compiled code opens them unheard."""
        values = list(map(sys._getframe(1).f_globals.get, parameters))
        while values:
            if isinstance(value := values.pop(), list | tuple | set | dict):
                values += value.values() if isinstance(value, dict) else value
            elif isinstance(value, str | os.PathLike):
                path = os.path.expanduser(os.fsdecode(value))
                if os.path.isfile(path) or os.path.splitext(path)[1][1:2].isalpha():
                    self._note(path)

    def finish(self) -> None:
        """Write the report. A change to its ``data`` spoils the run; one to its ``hints`` may."""
        data, hints, filled = {}, {}, set(map(os.path.dirname, self.written.copy()))
        for path, before in self.before.copy().items():
            label, after = self.labels[path], fingerprint(path)
            if path in filled:
                continue
            if os.path.isdir(path):
                hints[label] = before
            elif path in self.written:
                if path in self.read and before and after:
                    hints[label] = before
            elif before and after and (path in self.read or after == before):
                data[label] = before
            elif before or not after:  # absent, or perhaps written by compiled code
                hints[label] = before
        estlib, record = sys.modules.get("estlib"), sys.modules.get("estlib.lab.record")
        found = {"estlib": estlib and estlib.__file__, "results": getattr(record, "_latest", {})}
        with open(self.report, "w", encoding="utf-8") as file:
            json.dump(found | {"data": data, "hints": hints}, file)

    def _note(self, path: str) -> None:
        if (full := os.path.abspath(path)) not in self.labels and full not in self.written:
            self.labels[full] = full
            with suppress(ValueError):  # on Windows it may be on another drive
                self.labels[full] = (
                    full if os.path.isabs(path) else os.path.relpath(full, self.home)
                )
            self.before[full] = fingerprint(full)

    def _hear(self, event: str, arguments: tuple[Any, ...]) -> None:
        if event not in ("open", "os.listdir", "os.scandir") or isinstance(arguments[0], int):
            return
        with suppress(OSError, TypeError, ValueError):  # the notebook's own call reports those
            caller = sys._getframe(1).f_globals
            if caller.get("NAME") == NAME or str(caller.get("__name__")).startswith(_IMPORTERS):
                return
            full = os.path.abspath(path := os.fsdecode(arguments[0] or "."))
            if event == "open" and arguments[2] & (os.O_WRONLY | os.O_CREAT | os.O_TRUNC):
                self.written.add(full)
            elif event == "open" and os.path.isdir(full):
                return
            elif full not in self.written and not full.endswith(_CODE):
                if not (full + os.sep).startswith(self.ignored):
                    self._note(path)
                self.read.add(full)
