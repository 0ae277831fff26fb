"""Install estlib with no extras, from a wheel and from a git URL, and use it elsewhere."""

import os
import re
import shutil
import subprocess
import sys
import tempfile
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
IMPORTS = "import numpy as np, estlib as el\n"  # the README gives them only once
EXAMPLES = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.DOTALL)
TYPED = (
    "import estlib, pathlib; assert pathlib.Path(estlib.__file__).with_name('py.typed').exists()"
)


def check(folder: Path) -> None:
    environment = os.environ | {"NUMBA_CACHE_DIR": str(folder / "numba"), "ESTLIB_COMPILE": "0"}

    def run(program: str, *arguments: object, status: int = 0) -> str:
        command = [folder / "venv" / "bin" / program, *map(str, arguments)]
        done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
        if done.returncode != status:
            sys.exit(
                f"{program} {arguments[0]} gave {done.returncode}:\n{done.stdout}{done.stderr}"
            )
        return done.stdout + done.stderr

    venv.create(folder / "venv", with_pip=True)
    run("pip", "wheel", "--no-deps", ROOT)
    (wheel,) = folder.glob("estlib-*.whl")
    sweep = "sweep", ROOT / "book/labs/inclusion.ipynb", "--grid", "kappa=1.3", "--out", "out"
    for name, source in (("a wheel", wheel), ("a git URL", f"git+{ROOT.as_uri()}")):
        run("pip", "install", "--no-compile", "--constraint", ROOT / "requirements.lock", source)
        for example in EXAMPLES:
            run("python", "-W", "error", "-c", IMPORTS + example)
        if kept := [path.name for path in folder.glob("numba/**/*.nbc")]:
            sys.exit(f"the README's examples waited for numba to compile {kept}")
        run("estlib", "verify")
        run("python", "-c", TYPED)
        if "'book' extra" not in (said := run("estlib", *sweep, status=2)):
            sys.exit(f"estlib sweep does not name the extra that it needs:\n{said}")
        run("pip", "uninstall", "--yes", "estlib")
        shutil.rmtree(folder / "numba", ignore_errors=True)
        print(f"From {name}, estlib verify and the README's examples run.")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        check(Path(scratch))
