"""Keep numba from loading machine code that is stale or damaged."""

from functools import cache
from hashlib import sha256
from pathlib import Path

from estlib.core import linalg


def _digest(paths: list[Path]) -> str:
    return sha256(b"".join(path.read_bytes() for path in sorted(paths))).hexdigest()


@cache
def fingerprint() -> str:
    """A short word that changes with any source that a loop may use."""
    sources = [*Path(__file__).parent.glob("*.py"), Path(linalg.__file__)]
    return _digest([path for path in sources if path.is_file()])[:8]


class CacheFiles:
    """The files in which numba keeps one loop, with a checksum. Damaged code could crash."""

    def __init__(self, folder: str, name: str) -> None:
        self.folder, self.pattern = Path(folder), f"*.{name}-*.nb[ic]"
        self.checksum = self.folder / f"{name}.sha256"

    def write_checksum(self) -> None:
        """Vouch for the files as they are now."""
        self.checksum.write_bytes(self._current())

    def remove_if_damaged(self) -> None:
        """Remove the files unless they are those that were vouched for."""
        try:
            intact = self.checksum.read_bytes() == self._current()
        except OSError:
            intact = False
        if not intact:
            self.remove()

    def remove(self) -> None:
        """Remove the files, so that the loop is compiled again."""
        for path in self.folder.glob(self.pattern):
            path.unlink(missing_ok=True)

    def _current(self) -> bytes:
        return _digest(list(self.folder.glob(self.pattern))).encode()
