"""The ``estlib`` command."""

import argparse
import sys
import textwrap
from collections.abc import Sequence

from estlib import EstlibError, __version__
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


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status."""
    parser = argparse.ArgumentParser(
        prog="estlib", description="Linear estimation when the model is only partly known."
    )
    parser.add_argument("--version", action="version", version=f"estlib {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    about = "recompute the published figures; the exit status is 1 if one does not match"
    commands.add_parser("verify", help=about, description=about).set_defaults(run=verify)
    options = parser.parse_args(arguments)
    try:
        return int(options.run(options))
    except EstlibError as error:
        print(f"estlib: {error}", file=sys.stderr)
        return 2
