"""Small jobs are interpreted and large ones compiled, and no state of the cache stops a run."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import estlib
from estlib.engine import compiling

RUN = """
import numpy as np, estlib as el
y = np.arange(200) % 2.0
f = el.KalmanFilter(el.DiscreteSystem(1, 1), el.Noise(0, 1), cov0="diffuse")
mean = el.recursive_gauss_markov(y * 0 + 1, y, 1)
print(np.round([f.run(y).value[-1], f.smooth(y).value[0], mean.value[-1]], 9).ravel())
"""
# `calls` shows whether a loop has run twice.
PROBE = """
import numpy as np
from estlib.core.linalg import CANCELLED
from estlib.engine.compiling import compiled
from numba.extending import overload

def is_compiled():
    return False

overload(is_compiled)(lambda: lambda: True)

@compiled(operations=lambda size, calls: size)
def loop(size, calls):
    calls[0] += 1
    return is_compiled(), CANCELLED

def tier(size):
    calls = np.zeros(1)
    machine_code, _ = loop(size, calls)
    assert calls[0] == 1
    return "compiled" if machine_code else "interpreted"

SMALL, LARGE = 1, 10**9
"""


def python(folder, code, **environment):
    clean = {k: v for k, v in os.environ.items() if k not in ("NUMBA_CACHE_DIR", "ESTLIB_COMPILE")}
    command = [sys.executable, "-B", "-W", "error", "-c", code]
    return subprocess.check_output(command, cwd=folder, env=clean | environment, text=True).strip()


def probe(folder, code, **environment):
    if not (folder / "probe.py").exists():
        (folder / "probe.py").write_text(PROBE)
    return python(folder, f"from probe import *\n{code}", **environment)


@pytest.mark.parametrize("switch", [{}, {"NUMBA_DISABLE_JIT": "1"}])
def test_small_jobs_compile_nothing(tmp_path, switch):
    assert python(tmp_path, RUN, NUMBA_CACHE_DIR=str(tmp_path), **switch) == "[0.5 0.5 0.5]"
    assert not list(tmp_path.rglob("*.nbc"))


def test_a_large_job_compiles_at_once_and_its_code_then_serves_small_ones(tmp_path):
    said = probe(tmp_path, "print(tier(SMALL), tier(LARGE), tier(SMALL))")
    assert said == "interpreted compiled compiled"
    assert probe(tmp_path, "print(tier(SMALL), tier(float(SMALL)))") == "compiled interpreted"


def test_small_jobs_add_up(tmp_path):
    two_seconds = round(2 / compiling.OPERATION_SECONDS)
    said = probe(tmp_path, f"print(*[tier({two_seconds}) for _ in range(3)])")
    assert said == "interpreted interpreted compiled"


def test_one_loop_does_not_use_up_the_patience_of_another(tmp_path):
    """A fit's search compiles in seconds. Its few runs of the filter must not compile that too."""
    code = "import numpy as np, estlib as el; y = np.random.default_rng(0).normal(size=60)\n"
    code += "el.fit_noise(el.structural(True, 4), y).smooth()"
    python(tmp_path, code, NUMBA_CACHE_DIR=str(tmp_path))
    assert [path.name.split(".")[0] for path in tmp_path.rglob("*.nbc")] == ["score"]


def test_the_switches(tmp_path):
    assert probe(tmp_path, "print(tier(SMALL))", ESTLIB_COMPILE="1") == "compiled"
    assert probe(tmp_path, "print(tier(LARGE))", NUMBA_DISABLE_JIT="1") == "interpreted"


@pytest.mark.parametrize(
    ("suffix", "damage"),
    [
        ("nbi", lambda data: data[:40]),
        ("nbi", lambda data: b"garbage"),
        ("nbc", lambda data: b""),
        ("nbc", lambda data: data[:200] + bytes(2000) + data[2200:]),  # it still unpickles
    ],
    ids=["short index", "garbage index", "empty code", "zeros in the code"],
)
def test_a_damaged_cache_heals(tmp_path, suffix, damage):
    probe(tmp_path, "tier(LARGE)")
    (path,) = tmp_path.glob(f"__pycache__/*.{suffix}")
    path.write_bytes(damage(path.read_bytes()))
    assert probe(tmp_path, "print(tier(SMALL), tier(LARGE))") == "interpreted compiled"
    assert probe(tmp_path, "print(tier(SMALL))") == "compiled"


def test_without_a_folder_for_the_cache(tmp_path):
    blocked = tmp_path / "__pycache__"
    blocked.touch()  # a file in a folder's place stops even root
    homes = {"HOME": str(blocked), "XDG_CACHE_HOME": str(blocked)}
    assert probe(tmp_path, "print(tier(SMALL), tier(LARGE))", **homes) == "interpreted compiled"


def test_a_folder_that_is_lost_during_the_run(tmp_path):
    lose = "import os; os.rename('__pycache__', 'gone'); open('__pycache__', 'w').close()"
    assert probe(tmp_path, f"{lose}; print(tier(SMALL), tier(LARGE))") == "interpreted compiled"


@pytest.mark.parametrize("room", [0, 4000], ids=["for nothing", "for the index alone"])
def test_a_disk_that_is_full(tmp_path, room):
    pytest.importorskip("resource")
    fill = f"import resource; resource.setrlimit(resource.RLIMIT_FSIZE, ({room}, {room}))"
    assert probe(tmp_path, f"{fill}; print(tier(LARGE), tier(SMALL))") == "compiled compiled"
    assert not list(tmp_path.rglob("*.nb?"))


def test_a_constant_that_is_changed_in_another_file_is_compiled_in(tmp_path):
    skip = shutil.ignore_patterns("__pycache__")
    shutil.copytree(Path(estlib.__file__).parent, tmp_path / "estlib", ignore=skip)
    show = "print(*loop(LARGE, np.zeros(1)))"
    assert probe(tmp_path, show) == "True 1e-11"
    assert list(tmp_path.glob("__pycache__/probe.loop*.nbc"))
    source = tmp_path / "estlib/core/linalg.py"
    source.write_text(source.read_text("utf-8").replace("= 1e-11", "= 1e-3"), "utf-8")
    assert probe(tmp_path, show) == "True 0.001"


def test_threads_may_interpret_while_others_compile(tmp_path):
    code = """
from concurrent.futures import ThreadPoolExecutor
tiers = list(ThreadPoolExecutor(4).map(tier, [SMALL, LARGE, 1.0, SMALL] * 20))
print(set(tiers[1::4]), set(tiers[2::4]))
"""
    assert probe(tmp_path, code) == "{'compiled'} {'interpreted'}"


def test_a_loop_that_fails_is_not_run_again():
    @compiling.compiled(lambda calls: 1)
    def fail(calls):
        calls[0] += 1
        raise ValueError("from the loop")

    calls = np.zeros(1)
    for count in (1, 2):
        with pytest.raises(ValueError, match="from the loop"):
            fail(calls)
        assert calls[0] == count
