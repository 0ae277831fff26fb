"""Run notebooks and store their text outputs, without image data or anything of this machine.

The values of the ``{eval}`` roles and the folds are stored too, in the form that JupyterLab reads.
"""

import re
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import nbformat
from nbclient import NotebookClient

from estlib.lab import record

METADATA = {
    "kernelspec": {"display_name": "Python 3", "language": "python", "name": "python3"},
    "language_info": {"name": "python"},
}
EVAL = re.compile(r"\{eval\}`([^`]+)`")


class Client(NotebookClient):
    """Also evaluates the numbers in the prose, at the point where the reader meets them."""

    async def async_execute_cell(self, cell, *args, **options):
        cell.metadata.pop("user_expressions", None)
        if cell.cell_type == "markdown" and (expressions := EVAL.findall(cell.source)):
            asked = self.kc.execute("", silent=True, user_expressions={x: x for x in expressions})
            results = (await self.async_wait_for_reply(asked))["content"]["user_expressions"]
            for expression, result in results.items():
                if result["status"] != "ok":
                    raise RuntimeError(f"{{eval}}`{expression}` failed: {result['evalue']}")
            cell.metadata["user_expressions"] = [
                {"expression": expression, "result": results[expression]}
                for expression in expressions
            ]
        return await super().async_execute_cell(cell, *args, **options)


def fold(cell: nbformat.NotebookNode) -> None:
    """Fold in JupyterLab what the tags fold in the book."""
    tags = set(cell.metadata.get("tags", []))
    cell.metadata.pop("jupyter", None)
    if tags & {"hide-input", "hide-cell", "remove-input"}:
        cell.metadata["jupyter"] = {"source_hidden": True}
    if tags & {"hide-output", "hide-cell"} and cell.get("outputs"):
        cell.metadata.setdefault("jupyter", {})["outputs_hidden"] = True


def refresh(path: Path) -> Path:
    notebook = nbformat.read(path, as_version=4)
    Client(
        notebook,
        timeout=600,
        kernel_name="python3",
        record_timing=False,
        coalesce_streams=True,
        resources={"metadata": {"path": path.parent}},
    ).execute()
    notebook.metadata = nbformat.from_dict(METADATA)
    for output in (output for cell in notebook.cells for output in cell.get("outputs", [])):
        if output.get("name") == "stderr":
            raise RuntimeError(f"{path} wrote to stderr, so it was left as it was:\n{output.text}")
        for kind in [kind for kind in output.get("data", {}) if kind.startswith("image/")]:
            del output.data[kind]
        output.get("metadata", {}).pop(record.KEY, None)  # their last digits vary by machine
    for cell in notebook.cells:
        fold(cell)
    nbformat.write(notebook, path)
    return path


if __name__ == "__main__":
    with ProcessPoolExecutor() as pool:
        for done in pool.map(refresh, map(Path, sys.argv[1:])):
            print("refreshed", done)
