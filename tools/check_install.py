"""Install estlib with no extras, from a wheel and from a git URL, and use it elsewhere."""

import subprocess
import sys
import tempfile
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
EXAMPLE = (ROOT / "README.md").read_text("utf-8").split("```python\n")[1].split("```")[0]
TYPED = (
    "import estlib, pathlib; assert pathlib.Path(estlib.__file__).with_name('py.typed').exists()"
)


def check(folder: Path) -> None:
    def run(program: str, *arguments: object, status: int = 0) -> str:
        command = [folder / "venv" / "bin" / program, *map(str, arguments)]
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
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
        run("estlib", "verify")
        run("python", "-W", "error", "-c", EXAMPLE)
        run("python", "-c", TYPED)
        if "'book' extra" not in (said := run("estlib", *sweep, status=2)):
            sys.exit(f"estlib sweep does not name the extra that it needs:\n{said}")
        run("pip", "uninstall", "--yes", "estlib")
        print(f"From {name}, estlib verify and the README's example run.")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        check(Path(scratch))
