"""The folder of a sweep, a stored format that :doc:`/book/reference/sweeps` describes."""

import json
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path
from typing import Any

from estlib.core.errors import EstlibError
from estlib.lab.sweep.grid import require_version
from estlib.lab.sweep.source import digest, run_name

FORMAT, VERSION = "estlib sweep", 1
TABLE, PLOT, MANIFEST = "results.csv", "results.png", "sweep.json"
KEY = "estlib.sweep"


class Folder:
    """Writes whole files or none, and replaces only what a sweep wrote and nobody has changed."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.manifest: dict[str, Any] = {"format": FORMAT, "version": VERSION, "files": {}}
        if (file := path / MANIFEST).exists():
            stored = _load(file)
            if stored.get("format") != FORMAT:
                raise _foreign(file)
            require_version(stored.get("version"), VERSION, file)
            self.manifest["files"] = stored.get("files", {})
        for name in (TABLE, PLOT):
            self._owned(name)

    def write(self, name: str, data: bytes | None) -> None:
        """Replace the table or the plot, or with ``None`` remove it."""
        # The manifest goes first and owns both versions, so a kill in between does no harm.
        old, new = self._owned(name), [] if data is None else [digest(data)]
        self.manifest["files"][name] = old + new
        self._replace(MANIFEST, _dump(self.manifest))
        if data is None:
            (self.path / name).unlink(missing_ok=True)
        else:
            self._replace(name, data)

    def find(self, parameters: dict[str, Any]) -> tuple[str, dict[str, Any] | None]:
        """The name for a point's notebook, and the notebook if a sweep has written it."""
        for n in count(1):
            name = f"runs/{run_name(parameters)}{f'-{n}' if n > 1 else ''}.ipynb"
            if not os.path.lexists(self.path / name):
                break
            notebook = _load(self.path / name)
            with suppress(KeyError, TypeError, AttributeError):
                if notebook["metadata"][KEY].pop("seal") == digest(notebook):
                    return name, notebook
        return name, None

    def store(self, notebook: dict[str, Any], about: dict[str, Any]) -> str:
        """Write an executed notebook with its record, and return its name."""
        name, _ = self.find(about["parameters"])
        notebook["metadata"][KEY] = dict(about)
        notebook["metadata"][KEY]["seal"] = digest(notebook)
        self._replace(name, _dump(notebook))
        return name

    def _owned(self, name: str) -> list[str]:
        if not os.path.lexists(file := self.path / name):
            return []
        found = digest(file.read_bytes()) if file.is_file() else ""
        if found not in self.manifest["files"].get(name, []):
            raise _foreign(file)
        return [found]

    def _replace(self, name: str, data: bytes) -> None:
        partial, target = self.path / ".sweep.partial", self.path / name
        target.parent.mkdir(exist_ok=True)
        partial.unlink(missing_ok=True)
        try:
            with open(partial, "xb") as file:
                file.write(data)
                file.flush()
                os.fsync(file.fileno())
            partial.replace(target)
        finally:
            partial.unlink(missing_ok=True)


@contextmanager
def claim(path: Path) -> Iterator[Folder]:
    """Hold a folder against other sweeps. The system drops the lock when this process ends."""
    if not (path / ".sweep.lock").exists():
        Folder(path)  # leave no lock in a folder that is refused
    path.mkdir(parents=True, exist_ok=True)
    with open(path / ".sweep.lock", "ab") as lock:
        try:
            if sys.platform == "win32":
                import msvcrt

                msvcrt.locking(lock.fileno(), msvcrt.LK_NBLCK, 1)
            else:
                import fcntl

                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except (BlockingIOError, PermissionError) as error:
            raise EstlibError(f"another sweep is running in {path}") from error
        yield Folder(path)


def _load(file: Path) -> dict[str, Any]:
    with suppress(ValueError, IsADirectoryError):
        if isinstance(content := json.loads(file.read_bytes()), dict):
            return content
    return {}


def _dump(content: dict[str, Any]) -> bytes:
    return json.dumps(content, indent=1).encode() + b"\n"


def _foreign(file: Path) -> EstlibError:
    return EstlibError(
        f"{file} was not written by a sweep, or has been changed since: "
        "move it, or choose another folder"
    )
