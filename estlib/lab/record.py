"""Keep a notebook's named results inside the notebook, as JSON.

They go in the metadata of an output. So no file is written, and they keep all their digits
without upsetting nbval, which compares only what an output shows.
"""

import json
import math
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from estlib.core.errors import EstlibError, optional

KEY = "estlib.results"

# What this process has recorded, which outlives a reload. A sweep reads it here, since Jupyter
# drops outputs that come too fast.
_latest: dict[str, object] = globals().get("_latest", {})


def record(**results: object) -> None:
    """Record results by name, for :doc:`a sweep </book/reference/sweeps>` to collect.

    Each is one real number, a truth value, text or ``None``. Recording a name again replaces it.

    Examples
    --------
    >>> record(lower=0.25, upper=0.5)  # doctest: +ELLIPSIS
    {...Recorded: lower, upper...}
    """
    values = {name: _as_json(value, name) for name, value in results.items()}
    _latest.update(values)
    shown = {"text/plain": f"Recorded: {', '.join(values)}"}
    optional("IPython.display").display(shown, metadata={KEY: values}, raw=True)


def recorded(notebook: str | PathLike[str] | dict[str, Any]) -> dict[str, Any]:
    """The results in an executed notebook, which is given by its path or already parsed."""
    parsed = notebook if isinstance(notebook, dict) else json.loads(Path(notebook).read_bytes())
    return {
        name: float(value["float"]) if isinstance(value, dict) else value
        for cell in parsed["cells"]
        for output in cell.get("outputs", [])
        for name, value in output.get("metadata", {}).get(KEY, {}).items()
    }


def _as_json(value: object, name: str) -> object:
    if isinstance(value, np.generic | np.ndarray) and value.size == 1:
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": str(value)}  # JSON has no word for these
    if value is None or isinstance(value, int | float | str):
        return value
    raise EstlibError(
        f"the result {name} must be one real number, a truth value, text or None, "
        f"got {type(value).__name__}: record each entry under a name of its own"
    )
