"""Where the points run: on this machine's cores, or on a Dask cluster."""

import logging
import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from importlib import import_module
from typing import Any, NamedTuple

from estlib.core.errors import EstlibError, optional
from estlib.lab.sweep.file_monitor import fingerprint
from estlib.lab.sweep.kernel import execute

_PLUGIN = "estlib-sweep"


class Pool(NamedTuple):
    """Runs tasks, and looks at data files where the tasks run."""

    submit: Callable[[dict[str, Any]], Future]
    fingerprints: Callable[[list[str]], list[dict[str, str | None]]]  # of each machine's files
    check: Callable[[], None]  # raises if the pool can run no more


def _fingerprints(paths: list[str]) -> list[dict[str, str | None]]:
    return [{path: fingerprint(path) for path in paths}]


@contextmanager
def local(jobs: int | None) -> Iterator[Pool]:
    """Each thread only waits for a kernel. Leaving the block kills those that still run."""
    affinity = getattr(os, "sched_getaffinity", None)
    stop = threading.Event()
    pool = ThreadPoolExecutor(jobs or (len(affinity(0)) if affinity else os.cpu_count()))
    try:
        yield Pool(
            lambda task: pool.submit(execute, task, stop.is_set), _fingerprints, lambda: None
        )
    finally:
        stop.set()
        pool.shutdown(cancel_futures=True)


@contextmanager
def cluster(address: str, estlib: str, say: Callable[[str], None]) -> Iterator[Pool]:
    """Notebooks go out and come back as text, so no file system is shared."""
    distributed = optional("distributed", "cluster")

    # Nested functions travel by value, so the scheduler needs no estlib.
    def identify() -> str:
        try:
            return import_module("estlib.lab.sweep.source").estlib_digest()
        except ImportError:
            return ""

    def look(paths: list[str]) -> dict[str, str | None]:
        return import_module("estlib.lab.sweep.pools")._fingerprints(paths)[0]

    class Watch(distributed.WorkerPlugin):  # type: ignore[name-defined]
        """Dask cannot stop a running task. It only marks it, once no client wants it any more."""

        idempotent = True  # sweeps that share a cluster share the plugin

        def setup(self, worker: Any) -> None:
            self.cancelled: set[object] = set()

        def transition(self, key: object, start: str, finish: str, **_: Any) -> None:
            if start == "executing" and finish in ("released", "cancelled"):
                self.cancelled.add(key)

    def run_point(task: dict[str, Any]) -> dict[str, Any]:
        worker = import_module("distributed").get_worker()
        watch, key = worker.plugins[_PLUGIN], worker.get_current_task()
        kernel = import_module("estlib.lab.sweep.kernel")
        over = ("closing", "closed")  # a worker that loses its scheduler first waits for its tasks
        try:
            return kernel.execute(
                task, lambda: key in watch.cancelled or worker.status.name in over
            )
        finally:
            watch.cancelled.discard(key)

    def check() -> None:
        if client.status != "running":
            raise lost

    def submit(task: dict[str, Any]) -> Future:
        check()
        return executor.submit(run_point, task)

    lost = EstlibError(f"lost the scheduler at {address}: run the sweep again to go on")
    try:
        client = distributed.Client(address, set_as_default=False)
    except (OSError, ValueError) as error:
        raise EstlibError(f"cannot reach a Dask scheduler at {address}: {error}") from error
    with _silenced("distributed.client"), client:
        try:
            if not client.nthreads():
                say(f"Waiting for a worker to join {address}.")
                client.wait_for_workers(1)
            found = client.run(identify, on_error="ignore")
            if others := sorted(worker for worker in found if found[worker] != estlib):
                raise EstlibError(
                    f"these workers lack estlib or have a different one: {', '.join(others)}. "
                    "Install the same source on each, and restart them"
                )
            client.register_plugin(Watch(), name=_PLUGIN)
            executor = client.get_executor(pure=False)
            yield Pool(
                submit, lambda paths: [*client.run(look, paths, on_error="ignore").values()], check
            )
        except Exception as error:
            closed = isinstance(error, distributed.comm.CommClosedError)
            if error is not lost and (closed or client.status != "running"):
                raise lost from error
            raise


@contextmanager
def _silenced(name: str) -> Iterator[None]:
    """Dask logs a traceback for a failure that the sweep reports in one line."""
    logger = logging.getLogger(name)
    before, logger.disabled = logger.disabled, True
    try:
        yield
    finally:
        logger.disabled = before
