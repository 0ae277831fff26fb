"""Run notebooks and store their text outputs, without image data or anything of this machine."""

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


def refresh(path: Path) -> Path:
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(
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
    nbformat.write(notebook, path)
    return path


if __name__ == "__main__":
    with ProcessPoolExecutor() as pool:
        for done in pool.map(refresh, map(Path, sys.argv[1:])):
            print("refreshed", done)
