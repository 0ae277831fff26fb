"""The ``estlib`` command."""

import argparse
import signal
import sys
import textwrap
from collections.abc import Sequence
from pathlib import Path

from estlib import EstlibError, __version__
from estlib.lab.sweep import grid, run
from estlib.published import report


def verify(_: argparse.Namespace) -> int:
    """Print each published figure beside the recomputed and the exact one."""
    figures = report.figures()
    width = max(len(figure.quantity) for figure in figures) + 4
    for paper in dict.fromkeys(figure.paper for figure in figures):
        print(f"{paper:<{width + 2}}{'printed':>8}{'recomputed':>12}{'exact':>11}")
        for number, f in enumerate(figures, 1):
            if f.paper == paper:
                row = f"{f'{number}. {f.quantity}':<{width}}{f.printed:>8}"
                verdict = "reproduced" if f.reproduced else "MISMATCH"
                print(f"  {row}{f.recomputed:12.6f}{f.exact:11.6f}  {verdict}")
        print()
    for number, f in enumerate(figures, 1):
        for label, note in ((f"{number}. recomputed:", f.method), ("   exact:", f.meaning)):
            print(textwrap.fill(f"{label:<15}{note.rstrip('.')}.", 100, subsequent_indent=" " * 15))
    matches = sum(figure.reproduced for figure in figures)
    print(f"\n{matches} of {len(figures)} printed figures reproduced.")
    return int(matches < len(figures))


def sweep(options: argparse.Namespace) -> int:
    """Run a notebook over a grid, and list the points that failed."""
    settings = {k: getattr(options, k) for k in ("jobs", "scheduler", "timeout", "fresh", "quiet")}
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        runs = run.sweep(options.notebook, grid.read_grid(options.grid), options.out, **settings)
    except KeyboardInterrupt:
        print("estlib: interrupted; run the sweep again to finish it", file=sys.stderr)
        return 130
    except OSError as error:
        raise EstlibError(f"the sweep stopped: {error}") from error
    finally:
        signal.signal(signal.SIGTERM, previous)
    failed = [point for point in runs if point.status != "ok"]
    for point in failed[:10]:
        where = ", ".join(f"{name}={value!r}" for name, value in point.parameters.items())
        print(f"{where}: {point.error}", file=sys.stderr)
    if not failed and not any(point.results for point in runs):
        print("The notebook recorded no results: see estlib.lab.record.record.", file=sys.stderr)
    print(f"{len(runs) - len(failed)} of {len(runs)} runs succeeded: {options.out / run.TABLE}")
    return int(bool(failed))


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status."""
    parser = argparse.ArgumentParser(
        prog="estlib", description="Linear estimation when the model is only partly known."
    )
    parser.add_argument("--version", action="version", version=f"estlib {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    about = "recompute the published figures; the exit status is 1 if one does not match"
    commands.add_parser("verify", help=about, description=about).set_defaults(run=verify)
    about = "run a notebook over a grid of parameters; the exit status is 1 if a run fails"
    command = commands.add_parser("sweep", help=about, description=about)
    command.set_defaults(run=sweep)
    add = command.add_argument
    add("notebook", metavar="NOTEBOOK", help="a notebook that has a cell tagged 'parameters'")
    about = "NAME=VALUE,VALUE,... or a YAML file; repeat it for more parameters"
    add("--grid", action="append", required=True, help=about)
    about = "the folder for the results; points that are already there are not run again"
    add("--out", type=Path, required=True, metavar="DIR", help=about)
    add("--jobs", type=int, metavar="N", help="runs at a time (default: one for each core)")
    add("--scheduler", metavar="ADDRESS", help="run on the Dask cluster at this address")
    about = "the limit for one run (default: %(default)g)"
    add("--timeout", type=float, default=run.TIMEOUT, metavar="SECONDS", help=about)
    add("--fresh", action="store_true", help="run the finished points again too")
    add("--quiet", action="store_true", help="show no progress")
    options = parser.parse_args(arguments)
    try:
        return int(options.run(options))
    except EstlibError as error:
        print(f"estlib: {error}", file=sys.stderr)
        return 2
