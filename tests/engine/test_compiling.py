"""The loops run wherever numba does, and never from stale code."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import estlib

RUN = """
import numpy as np, estlib as el
y = np.arange(STEPS) % 2.0
f = el.KalmanFilter(el.DiscreteSystem(1, 1), el.Noise(0, 1), cov0="diffuse")
mean = el.recursive_gauss_markov(y * 0 + 1, y, 1)
print(np.round([f.run(y).value[-1], f.smooth(y).value[0], mean.value[-1]], 9).ravel())
"""
PROBE = """
from estlib.core.linalg import CANCELLED
from estlib.engine.compiling import compiled
from estlib.engine.loadings import subtract
import numpy as np

@compiled
def rest(a, b):
    subtract(a, 0, 0, 1, 1.0, b, True)
    return a[0, 0]

print(rest(np.array([[1.0]]), np.array([1 - 2.0**-20])) > 0)
"""


def python(folder, *arguments, **environment):
    command, clean = [sys.executable, "-B", "-W", "error", *arguments], os.environ.copy()
    clean.pop("NUMBA_CACHE_DIR", None)
    return subprocess.check_output(command, cwd=folder, env=clean | environment, text=True).strip()


def copy_of_estlib(folder):
    skip = shutil.ignore_patterns("__pycache__")
    shutil.copytree(Path(estlib.__file__).parent, folder / "estlib", ignore=skip)
    (folder / "probe.py").write_text(PROBE)


def test_without_the_compiler(tmp_path):
    said = python(tmp_path, "-c", RUN.replace("STEPS", "2000"), NUMBA_DISABLE_JIT="1")
    assert said == "[0.5 0.5 0.5]"


def test_without_a_folder_for_the_cache(tmp_path):
    copy_of_estlib(tmp_path)
    blocked = tmp_path / "__pycache__"
    blocked.touch()  # a file in a folder's place stops even root
    assert python(tmp_path, "probe.py", HOME=str(blocked), XDG_CACHE_HOME=str(blocked)) == "True"


def test_a_constant_that_is_changed_in_another_file_is_compiled_in(tmp_path):
    copy_of_estlib(tmp_path)
    assert python(tmp_path, "probe.py") == "True"
    assert list(tmp_path.glob("__pycache__/probe.rest*.nbc"))
    source = tmp_path / "estlib/core/linalg.py"
    source.write_text(source.read_text("utf-8").replace("= 1e-11", "= 1e-3"), "utf-8")
    assert python(tmp_path, "probe.py") == "False"
