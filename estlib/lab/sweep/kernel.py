"""Run one point of a sweep in a kernel of its own, here or on a worker."""

import ast
import asyncio
import json
import logging
import os
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from subprocess import DEVNULL
from typing import Any

from estlib.core.errors import optional
from estlib.lab.sweep import source

_LIBRARIES = ("OMP", "OPENBLAS", "MKL", "BLIS", "NUMBA", "NUMEXPR")
ENVIRONMENT = {f"{library}_NUM_THREADS": "1" for library in _LIBRARIES}
ENVIRONMENT |= {"VECLIB_MAXIMUM_THREADS": "1", "PYTHONHASHSEED": "0"}
OTHER_ESTLIB = "the estlib of this run differs from the one that the sweep began with"

_WHICH_ESTLIB = "__import__('sys').modules.get('estlib') and __import__('estlib').__file__"
_QUIET = logging.Logger(__name__, logging.CRITICAL)  # a run's troubles go in its row


def execute(task: dict[str, Any], abandoned: Callable[[], bool]) -> dict[str, Any]:
    """Return the ``status``, the ``error``, the ``versions`` and the executed ``notebook``.

    ``task`` has the ``notebook`` as text, its ``parameters``, a ``timeout`` and the digest of
    ``estlib``. The kernel is killed as soon as ``abandoned()`` is true.
    """
    nbformat = optional("nbformat")
    notebook = nbformat.reads(task["notebook"], as_version=4)
    notebook.metadata.papermill = {}
    notebook = optional("papermill.parameterize").parameterize_notebook(
        notebook, task["parameters"], kernel_name="python3", language="python"
    )
    status, error = "failed", OTHER_ESTLIB
    if source.estlib_digest() == task["estlib"]:
        # A last cell asks which estlib the kernel found, since it has a search path of its own.
        notebook.cells.append(nbformat.v4.new_code_cell(_WHICH_ESTLIB))
        with tempfile.TemporaryDirectory(prefix="estlib-", ignore_cleanup_errors=True) as scratch:
            status, error = asyncio.run(_run(notebook, scratch, task, abandoned))
        answers = [o for o in notebook.cells.pop().outputs if o.output_type == "execute_result"]
        used = [ast.literal_eval(answer.data["text/plain"]) for answer in answers]
        if source.estlib_digest(*used) != task["estlib"]:
            status, error = "failed", OTHER_ESTLIB
    text = json.dumps(notebook)  # nbformat would sort the results by name
    return {"status": status, "error": error, "versions": source.versions(), "notebook": text}


async def _run(
    notebook: Any, scratch: str, task: dict[str, Any], abandoned: Callable[[], bool]
) -> tuple[str, str]:
    import nbclient
    from jupyter_client.kernelspec import KernelSpecManager
    from jupyter_client.manager import AsyncKernelManager

    class Guarded(AsyncKernelManager):
        def format_kernel_cmd(self, extra_arguments: list[str] | None = None) -> list[str]:
            guard = [sys.executable, "-P", str(Path(__file__).with_name("guard.py")), scratch]
            return [*guard, sys.executable, *super().format_kernel_cmd(extra_arguments)[1:]]

    # Sockets in a private folder cannot race for a port, but their names must be short.
    sockets = {"transport": "ipc", "ip": f"{scratch}/k"}
    manager = Guarded(
        kernel_name="python3",
        kernel_spec_manager=KernelSpecManager(kernel_dirs=[]),
        connection_file=os.path.join(scratch, "kernel.json"),
        log=_QUIET,
        **(sockets if os.name == "posix" and len(scratch) < 90 else {"ip": "127.0.0.1"}),
    )
    started: list[float] = []
    client = nbclient.NotebookClient(
        notebook,
        km=manager,
        log=_QUIET,
        startup_timeout=300,
        on_notebook_start=lambda **_: started.append(time.monotonic()),
    )
    theirs, ours = os.pipe()
    options: dict[str, Any] = {"stdin": theirs, "stdout": DEVNULL, "stderr": DEVNULL}
    environment = os.environ | ENVIRONMENT | {"ESTLIB_RUN": source.run_name(task["parameters"])}
    timeout, late = task["timeout"], False
    try:
        with open(ours, "wb"):  # closing it kills the kernel
            job = asyncio.ensure_future(
                client.async_execute(cleanup_kc=True, env=environment, **options)
            )
            while not (job.done() or late or abandoned()):
                await asyncio.wait([job], timeout=0.1)
                late = bool(started) and time.monotonic() > started[0] + timeout
        await job
    except nbclient.exceptions.CellExecutionError as error:
        return "failed", f"{error.ename}: {error.evalue}"
    except Exception as error:
        if late:
            return "timeout", f"timed out after {timeout:g} s"
        return "failed", f"{type(error).__name__}: {error}"
    finally:
        os.close(theirs)
    return "ok", ""
