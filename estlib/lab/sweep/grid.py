"""Read a grid from the command line or a YAML file, and list its points."""

import json
import math
import re
from collections.abc import Collection, Iterable, Mapping
from difflib import get_close_matches
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from estlib.core.errors import EstlibError, optional
from estlib.lab.text import read_text

VERSION = 1
MAX_RUNS = 10_000

_WORDS = {"true": True, "false": False, "null": None, "~": None}
_NUMBER = re.compile(r"[-+]?((0|[1-9][0-9]*)(\.[0-9]*)?|\.[0-9]+)([eE][-+]?[0-9]+)?")


def read_grid(arguments: Iterable[str]) -> dict[str, Any]:
    """Join files and ``name=value,value`` arguments. The arguments override the files."""
    from_files: dict[str, Any] = {}
    typed: dict[str, Any] = {}
    for argument in arguments:
        name, equals, text = (part.strip() for part in argument.partition("="))
        if not equals or (not name.isidentifier() and name):
            if not Path(argument).expanduser().exists():
                raise EstlibError(f"--grid must be NAME=VALUE,... or a YAML file, got {argument!r}")
            from_files |= _read_file(argument)
        elif name in typed:
            raise EstlibError(f"--grid gives {name} twice: list its values once, as {name}=1,2")
        elif re.search(r"""(^|,)\s*["'\[]""", text):
            typed[name] = _parse(f"[{text}]", f"--grid {name}")
        else:
            typed[name] = [_scalar(word.strip(), f"--grid {name}") for word in text.split(",")]
    return from_files | typed


def as_grid(grid: Mapping[str, Any], declared: Collection[str]) -> dict[str, list[Any]]:
    """Check the names and the size, and give each name a list of plain values."""
    axes = {}
    for name, values in grid.items():
        if name not in declared:
            nearest = get_close_matches(name.lower(), declared, n=1, cutoff=0)
            hint = (
                f"; the nearest is {nearest[0]!r}. It has {', '.join(declared)}" if nearest else ""
            )
            raise EstlibError(f"the notebook has no parameter {name!r}{hint}")
        values = np.atleast_1d(values) if isinstance(values, np.ndarray) else values
        axes[name] = values if isinstance(values, list | tuple | range | np.ndarray) else [values]
        if not len(axes[name]):
            raise EstlibError(f"the grid must give {name} at least one value, got none")
    if (runs := math.prod(map(len, axes.values()))) > MAX_RUNS:
        raise EstlibError(f"the grid has {runs:,} points, and a sweep is limited to {MAX_RUNS:,}")
    plain = {}
    for name, values in axes.items():
        try:
            texts = [json.dumps(v, allow_nan=False, default=lambda x: x.tolist()) for v in values]
        except (AttributeError, TypeError, ValueError) as error:
            raise EstlibError(
                f"the values of {name} must be finite numbers, text or lists of them, got {values}"
            ) from error
        if len(set(texts)) < len(texts):
            raise EstlibError(f"the grid repeats a value of {name}: {', '.join(texts)}")
        plain[name] = [json.loads(text) for text in texts]
    return plain


def points(grid: dict[str, list[Any]]) -> list[dict[str, Any]]:
    """Every combination, with the last parameter changing fastest."""
    return [dict(zip(grid, values, strict=True)) for values in product(*grid.values())]


def _read_file(path: str) -> dict[str, Any]:
    content = _parse(read_text(path, guess=False), path)
    if not isinstance(content, dict):
        raise EstlibError(f"{path} must hold lines such as 'kappa: [1.1, 1.3]'")
    require_version(content.pop("version", VERSION), VERSION, path)
    if isinstance(content.get("grid"), dict):
        if others := sorted(set(content) - {"grid"}):
            raise EstlibError(f"{path} may hold only version and grid, got {others[0]!r}")
        content = content["grid"]
    if not content:
        raise EstlibError(f"{path} names no parameter")
    return content


def require_version(found: object, known: int, where: object) -> None:
    """Refuse a stored format that this release cannot read."""
    if isinstance(found, bool) or not isinstance(found, int | float) or found < 1:
        raise EstlibError(f"the version in {where} must be a number such as 1, got {found!r}")
    if found > known:
        raise EstlibError(
            f"{where} has format version {found}, and this estlib reads up to version {known}: "
            "upgrade estlib"
        )


def _parse(text: str, where: str) -> Any:
    """YAML gives the structure, but not the types: it would make 007 a number and a date a date."""
    yaml = optional("ruamel.yaml")

    def build(node: Any) -> Any:
        place = f"{where}, line {node.start_mark.line + 1}"
        if node.id == "sequence":
            return [build(item) for item in node.value]
        if node.id == "scalar":
            return node.value if node.style else _scalar(node.value.strip(), place)
        names = [str(key.value).strip() for key, _ in node.value]
        if len(set(names)) < len(names):
            raise EstlibError(f"{place}: {max(names, key=names.count)} is given twice")
        return {name: build(value) for name, (_, value) in zip(names, node.value, strict=True)}

    try:
        root = yaml.YAML(typ="safe", pure=True).compose(text)
        return root and build(root)
    except (yaml.YAMLError, RecursionError) as error:
        raise EstlibError(f"{where} is not valid YAML: {error}") from error


def _scalar(word: str, where: str) -> Any:
    if not word:
        raise EstlibError(f'{where}: a value is missing; write null for None, or "" for no text')
    if _NUMBER.fullmatch(number := word.replace("−", "-")):
        return int(number) if number.lstrip("+-").isdigit() else float(number)
    if re.fullmatch(r"[-+.\d][-+.\deE]*([,;]\s*[-+.\deE]+)+", word):
        raise EstlibError(
            f"{where}: {word} is ambiguous. Write decimals with a point, commas between values, "
            "a list in a file as [1.1, 1.3], and text in quotes"
        )
    return None if word == "None" else _WORDS.get(word.lower(), word)
