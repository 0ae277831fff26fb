"""The table and the plot of a sweep."""

import csv
import io
import json
from typing import Any, NamedTuple

import numpy as np

from estlib.core.errors import optional

MAX_PANELS, MAX_LEGEND = 12, 12


class Run(NamedTuple):
    """One point. ``status`` is "ok", "failed", "timeout" or "pending"."""

    parameters: dict[str, Any]
    results: dict[str, Any]
    status: str = "pending"
    error: str = ""
    notebook: str = ""


def table(runs: list[Run]) -> bytes:
    """CSV with a column for each parameter and each result, then how the run went."""
    names, last = list(runs[0].parameters), ["status", "error", "notebook"]
    results = list(dict.fromkeys(name for run in runs for name in run.results))
    header = [f"parameter.{name}" if name in last else name for name in names]
    header += [f"result.{name}" if name in names + last else name for name in results]
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerow(map(_cell, header + last))
    writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
    for run in runs:
        row = [*run.parameters.values(), *map(run.results.get, results)]
        writer.writerow(map(_cell, [*row, run.status, " ".join(run.error.split()), run.notebook]))
    return text.getvalue().encode(errors="backslashreplace")


def _cell(value: Any) -> Any:
    if isinstance(value, list | dict):
        return json.dumps(value, ensure_ascii=False)
    formula = isinstance(value, str) and value.startswith(tuple("=+-@\t\r'"))
    return f"'{value}" if formula else value  # which a spreadsheet would otherwise evaluate


def plot(runs: list[Run], grid: dict[str, list[Any]]) -> bytes | None:
    """Each numeric result against the longest axis, with a line for each value of the others."""
    numeric = (name for run in runs for name, v in run.results.items() if _is_number(v))
    if not (names := list(dict.fromkeys(numeric))[:MAX_PANELS]):
        return None
    along = max(grid, key=lambda name: len(grid[name]))
    ordered = all(map(_is_number, grid[along]))
    lines: dict[str, list[Run]] = {}
    for run in sorted(runs, key=lambda run: run.parameters[along]) if ordered else runs:
        others = (f"{k} = {v!r}" for k, v in run.parameters.items() if k != along and grid[k][1:])
        lines.setdefault(", ".join(others), []).append(run)

    style = ["tableau-colorblind10", {"text.parse_math": False, "axes.grid": True}]
    style += [{"axes.formatter.useoffset": False}]
    with optional("matplotlib.style").context(style, after_reset=True):
        size = (8, 0.8 + 2.2 * len(names))
        figure = optional("matplotlib.figure").Figure(size, layout="constrained")
        axes = figure.subplots(len(names), sharex=True, squeeze=False)[:, 0]
        for ax, name in zip(axes, names, strict=True):
            for label, line in lines.items():
                x = [run.parameters[along] for run in line]
                y = [v if _is_number(v := run.results.get(name)) else np.nan for run in line]
                ax.plot(x if ordered else [*map(repr, x)], y, "o-" if ordered else "o", label=label)
            ax.set_ylabel(name)
        axes[-1].set_xlabel(along)
        if failed := sum(run.status != "ok" for run in runs):
            axes[0].set_title(f"Not shown: {failed} of {len(runs)} runs, which failed")
        if ordered and 0 < 100 * min(grid[along]) <= max(grid[along]):
            axes[-1].set_xscale("log")
            axes[-1].xaxis.set_major_formatter("{x:g}")
        if 1 < len(lines) <= MAX_LEGEND:
            figure.legend(handles=list(axes[0].lines), loc="outside right upper")
        figure.savefig(image := io.BytesIO(), format="png", dpi=120)
    return image.getvalue()


def _is_number(value: object) -> bool:
    return isinstance(value, int | float)
