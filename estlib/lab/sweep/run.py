"""Run the points that a folder lacks."""

import json
import sys
from collections.abc import Iterator, Mapping
from concurrent.futures import FIRST_COMPLETED, Future, wait
from itertools import islice
from os import PathLike
from pathlib import Path
from typing import Any

from estlib.core.checks import as_count, as_number
from estlib.core.errors import EstlibError, optional
from estlib.lab.record import recorded
from estlib.lab.sweep import kernel, pools, report, source
from estlib.lab.sweep.folder import KEY, PLOT, TABLE, claim
from estlib.lab.sweep.grid import as_grid, points
from estlib.lab.sweep.report import Run

TIMEOUT = 3600.0
IN_FLIGHT = 1000
_NEEDS = ("nbclient", "ipykernel", "papermill", "psutil", "tqdm", "matplotlib")


def sweep(
    notebook: str | PathLike[str],
    grid: Mapping[str, Any],
    out: str | PathLike[str],
    *,
    jobs: int | None = None,
    scheduler: str | None = None,
    timeout: float = TIMEOUT,
    fresh: bool = False,
    quiet: bool = False,
) -> list[Run]:
    """Run a notebook at every point of a grid, and write the results to the folder ``out``.

    ``grid`` maps each parameter to its values. The other arguments are the options of
    :doc:`estlib sweep </book/reference/sweeps>`. Each item of the result is one point, with its
    ``.parameters``, ``.results``, ``.status``, ``.error`` and ``.notebook``.
    """
    for module in _NEEDS:
        optional(module)
    jobs = None if jobs is None else as_count(jobs, "jobs")
    timeout = as_number(timeout, "timeout", positive=True)
    path, tqdm = Path(notebook).expanduser(), optional("tqdm").tqdm
    original = source.read_notebook(path)
    defaults = source.parameters(original)
    if not (axes := as_grid(grid, defaults)):
        raise EstlibError("grid must name at least one parameter, got none")
    stamp = {"notebook": source.notebook_digest(original), "estlib": source.estlib_digest()}
    shared = {"notebook": json.dumps(original), "estlib": stamp["estlib"], "timeout": timeout}

    def say(message: str) -> None:
        if not quiet:
            tqdm.write(message, file=sys.stderr)

    with claim(Path(out).expanduser()) as folder:
        runs, stale = [Run(point, {}) for point in points(axes)], 0
        sources: dict[int, dict[str, Any]] = {}  # the record of each run that is ok
        for i, run in enumerate(runs):
            name, stored = folder.find(run.parameters)
            if stored and not fresh:
                about = stored["metadata"][KEY]
                stale += about["digests"] != stamp
                if about["digests"] == stamp and about["status"] == "ok":
                    runs[i], sources[i] = (
                        Run(run.parameters, recorded(stored), "ok", "", name),
                        about,
                    )

        folder.manifest |= {"notebook": path.name, "digests": stamp, "grid": axes}
        folder.manifest |= {"defaults": defaults, "seeds": source.seeds(defaults, axes)}
        folder.manifest |= {"versions": source.versions(), "environment": kernel.ENVIRONMENT}
        files = any(about.get("data") or about.get("hints") for about in sources.values())
        remote = scheduler is not None and (files or len(sources) < len(runs))
        where = pools.cluster(str(scheduler), stamp["estlib"], say) if remote else pools.local(jobs)
        with where as pool:
            for i in (changed := _changed(pool, sources, "data", "hints")):
                runs[i] = Run(runs[i].parameters, {})
                del sources[i]
            tasks = {
                i: shared | {"parameters": run.parameters}
                for i, run in enumerate(runs)
                if i not in sources
            }
            say(f"Points: {len(runs)}. Already done: {len(sources)}. To run: {len(tasks)}.")
            if stale:
                say(f"Of those, {stale} ran before with another notebook or another estlib.")
            if changed:
                file = min(changed.values())
                say(f"Of those, {len(changed)} used a file that has changed, such as {file}.")
            folder.write(PLOT, None)
            folder.write(TABLE, report.table(runs))
            bar = tqdm(total=len(runs), initial=len(sources), unit="run", disable=quiet)
            try:
                for i, outcome in _outcomes(pool, tasks, jobs or IN_FLIGHT):
                    point, status, error = runs[i].parameters, outcome["status"], outcome["error"]
                    executed = json.loads(outcome.pop("notebook"))
                    name = folder.store(executed, {"parameters": point, "digests": stamp} | outcome)
                    results = recorded(executed) if status == "ok" else {}
                    runs[i], sources[i] = Run(point, results, status, error, name), outcome
                    bar.update()
                for i, file in _changed(pool, sources if tasks else {}, "data").items():
                    error = f"{file} changed during the sweep: run the sweep again"
                    runs[i] = runs[i]._replace(results={}, status="failed", error=error)
            finally:
                bar.close()
                folder.write(TABLE, report.table(runs))
        folder.write(PLOT, report.plot(runs, axes))
    return runs


def _changed(pool: pools.Pool, sources: dict[int, dict[str, Any]], *kinds: str) -> dict[int, str]:
    """The runs that used a file which is now different, each with the name of one such file."""
    used = [
        (i, file, digest)
        for i, about in sources.items()
        for kind in kinds
        for file, digest in about.get(kind, {}).items()
    ]
    machines = pool.fingerprints(sorted({file for _, file, _ in used})) if used else []
    # A worker that lacks a file has no say, unless they all do.
    return {
        i: file
        for i, file, digest in used
        if ({found[file] for found in machines} - {None} or {None}) != {digest}
    }


def _outcomes(
    pool: pools.Pool, tasks: dict[int, dict[str, Any]], limit: int
) -> Iterator[tuple[int, dict[str, Any]]]:
    """Yield outcomes as they come, with at most ``limit`` tasks handed over at a time."""
    waiting = iter(tasks)
    active: dict[Future, int] = {}
    while active := active | {
        pool.submit(tasks[i]): i for i in islice(waiting, limit - len(active))
    }:
        pool.check()
        # Without a timeout, Windows would not deliver Ctrl-C.
        for future in wait(active, timeout=1, return_when=FIRST_COMPLETED).done:
            i = active.pop(future)
            try:
                outcome = future.result()
            except Exception as error:  # the worker's failure, not the notebook's
                pool.check()
                message = f"no result came back: {error!r}"
                outcome = {"status": "failed", "error": message, "notebook": tasks[i]["notebook"]}
            yield i, outcome
