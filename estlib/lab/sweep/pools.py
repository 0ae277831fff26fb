"""Where the points run: on this machine's cores, or on a Dask cluster."""

import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from importlib import import_module
from typing import Any

from estlib.core.errors import EstlibError, optional
from estlib.lab.sweep.kernel import execute

Submit = Callable[[dict[str, Any]], Future]


@contextmanager
def local(jobs: int | None) -> Iterator[Submit]:
    """Each thread only waits for a kernel. Leaving the block kills those that still run."""
    affinity = getattr(os, "sched_getaffinity", None)
    stop = threading.Event()
    pool = ThreadPoolExecutor(jobs or (len(affinity(0)) if affinity else os.cpu_count()))
    try:
        yield lambda task: pool.submit(execute, task, stop.is_set)
    finally:
        stop.set()
        pool.shutdown(cancel_futures=True)


@contextmanager
def cluster(address: str, estlib: str, say: Callable[[str], None]) -> Iterator[Submit]:
    """Notebooks go out and come back as text, so no file system is shared."""
    distributed = optional("distributed", "cluster")

    # Nested functions travel by value, so the scheduler needs no estlib.
    def identify() -> str:
        try:
            return import_module("estlib.lab.sweep.source").estlib_digest()
        except ImportError:
            return ""

    def run_point(task: dict[str, Any]) -> dict[str, Any]:
        worker = import_module("distributed").get_worker()
        state = worker.state.tasks[worker.get_current_task()]
        kernel = import_module("estlib.lab.sweep.kernel")
        # Dask cannot stop a running task. It only marks it, once no client wants it any more.
        # A worker that loses its scheduler closes, but first waits for its tasks.
        over = {"cancelled", "closing", "closed"}
        return kernel.execute(task, lambda: bool({state.state, worker.status.name} & over))

    def submit(task: dict[str, Any]) -> Future:
        if client.status != "running":
            raise EstlibError(f"lost the scheduler at {address}: run the sweep again to go on")
        return executor.submit(run_point, task)

    try:
        client = distributed.Client(address, set_as_default=False)
    except (OSError, ValueError) as error:
        raise EstlibError(f"cannot reach a Dask scheduler at {address}: {error}") from error
    with client:
        if not client.nthreads():
            say(f"Waiting for a worker to join {address}.")
            client.wait_for_workers(1)
        found = client.run(identify, on_error="ignore")
        if others := sorted(worker for worker in found if found[worker] != estlib):
            raise EstlibError(
                f"these workers lack estlib or have a different one: {', '.join(others)}. "
                "Install the same source on each, and restart them"
            )
        executor = client.get_executor(pure=False)
        yield submit
