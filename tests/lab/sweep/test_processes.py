"""Sweeps with real kernels, real signals and a real cluster, all on 127.0.0.1.

Each run calls the test over a socket and is told what to do. So the test knows which points ran,
and the socket's closing says that a kernel has died.
"""

import csv
import json
import os
import shutil
import signal
import socket
import subprocess
import sys
from pathlib import Path

import nbformat
import pytest

import estlib
from estlib.lab.sweep import sweep

pytestmark = pytest.mark.skipif(os.name != "posix", reason="sends POSIX signals")

PATIENCE = 300
TEXT = '="é" \\n {x} \'); 1e-3'
ASK = """
import ctypes, os, socket, subprocess, sys
line = socket.create_connection(("127.0.0.1", int(os.environ["SWEEP_TEST_PORT"])))
line.sendall(f"{x} {os.environ.get('SWEEP_TEST_NAME')}\\n".encode())
order = line.recv(1)
if order == b"h":  # hang without releasing the interpreter, beside a child in its own session
    child = [sys.executable, "-c", "import signal; signal.pause()"]
    subprocess.Popen(child, pass_fds=[line.fileno()], start_new_session=True)
    line.sendall(b"h")
    ctypes.PyDLL(None).sleep(10_000)
if order == b"d":
    os._exit(1)
if order == b"p":
    sys.path.insert(0, "../edited")
"""
ANSWER = """
from estlib.lab.record import record
record(inverse=1 / x, echo=label, threads=os.environ["OPENBLAS_NUM_THREADS"])
record(run=os.environ["ESTLIB_RUN"])
"""


class Bench:
    """A folder with a notebook and a copy of estlib, and the processes started in it."""

    def __init__(self, path, server):
        self.path, self.server, self.processes = path, server, []
        cells = [nbformat.v4.new_code_cell(text) for text in ("x = 1\nlabel = ''", ASK, ANSWER)]
        cells[0].metadata.tags = ["parameters"]
        nbformat.write(nbformat.v4.new_notebook(cells=cells), path / "a.ipynb")
        (path / "grid.yml").write_text(f"label: {json.dumps(TEXT)}")
        self.copy_estlib("library")

    def copy_estlib(self, folder, edit=""):
        origin = self.path / "library" / "estlib" if edit else Path(estlib.__file__).parent
        copy = shutil.copytree(origin, self.path / folder / "estlib")
        with open(copy / "core" / "linalg.py", "a") as file:
            file.write(edit)

    def start(self, module, *arguments, name="client", library="library"):
        (self.path / name).mkdir(exist_ok=True)
        environment = os.environ | {
            "PYTHONPATH": str(self.path / library),
            "OPENBLAS_NUM_THREADS": "2",
            "SWEEP_TEST_PORT": str(self.server.getsockname()[1]),
            "SWEEP_TEST_NAME": name,
        }
        # jsonschema loads this optional parser if it can, which takes longer than a whole run.
        code = "import signal, sys; sys.modules['rfc3987_syntax'] = None; "
        code += f"from {module} import main; "
        code += "signal.signal(signal.SIGINT, signal.default_int_handler); sys.exit(main())"
        command = [sys.executable, "-P", "-c", code, *arguments]
        process = subprocess.Popen(
            command, cwd=self.path / name, env=environment, stderr=subprocess.PIPE, text=True
        )
        self.processes.append(process)
        return process

    def sweep(self, values, *options, out="out", **where):
        grid = ["--grid", f"x={values}", "--grid", "../grid.yml", "--out", f"../{out}"]
        return self.start("estlib.cli", "sweep", "../a.ipynb", *grid, *options, **where)

    def answer(self, order):
        """Wait for a run, give it an order, and return its x, its process's name and its line."""
        line, _ = self.server.accept()
        line.settimeout(PATIENCE)
        with line.makefile() as reader:
            x, name = reader.readline().split()
        line.sendall(order)
        if order == b"h":
            assert line.recv(1) == b"h"
        return int(x), name, line

    def rows(self, out="out"):
        with open(self.path / out / "results.csv", encoding="utf-8") as file:
            return list(csv.DictReader(file))


@pytest.fixture
def bench(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as server:
        server.settimeout(PATIENCE)
        yield (bench := Bench(tmp_path, server))
    for process in bench.processes:
        process.kill()
        process.wait()


def finish(process, status):
    errors = process.communicate(timeout=PATIENCE)[1]
    assert process.returncode == status, errors
    assert "Traceback" not in errors
    return errors


def wait_for(process, text):
    return next(line for line in process.stderr if text in line)


def test_a_kill_leaves_no_kernel_and_the_next_sweep_does_only_the_rest(bench):
    first = bench.sweep("2,4,0", "--jobs", "1")
    assert bench.answer(b"g")[0] == 2
    *_, line = bench.answer(b"h")
    first.kill()
    assert line.recv(1) == b""

    second = bench.sweep("2,4,0", "--jobs", "1")
    assert bench.answer(b"g")[0] == 4
    *_, line = bench.answer(b"h")
    second.send_signal(signal.SIGINT)
    assert line.recv(1) == b""
    assert "run the sweep again" in finish(second, 130)
    rows = bench.rows()
    assert [(row["inverse"], row["status"]) for row in rows] == [
        ("0.5", "ok"),
        ("0.25", "ok"),
        ("", "pending"),
    ]
    assert (rows[0]["label"], rows[0]["echo"], rows[0]["threads"]) == (f"'{TEXT}", f"'{TEXT}", "1")
    assert [f"runs/{row['run']}.ipynb" for row in rows[:2]] == [row["notebook"] for row in rows[:2]]
    nbformat.validate(nbformat.read(bench.path / "out" / rows[0]["notebook"], 4))


def test_a_crash_and_a_stray_estlib_do_not_stop_the_rest(bench):
    bench.copy_estlib("edited", edit="# edited\n")
    process = bench.sweep("1,2", "--jobs", "1")
    bench.answer(b"d")
    bench.answer(b"p")
    finish(process, 1)
    crashed, stray = bench.rows()
    assert crashed["status"] == "failed" and "Kernel died" in crashed["error"]
    assert "the estlib of this run differs" in stray["error"] and "inverse" not in stray


def test_each_point_of_the_own_data_lab_saves_a_file_of_its_own(bench):
    lab = Path(__file__).parents[3] / "book" / "labs" / "your_data.ipynb"
    table = "Mühle;\r\nDate;Level\r\n20.01.2023;1.203,5\r\n21.01.2023;\r\n24.01.2023;1.204,5"
    (bench.path / "well.csv").write_bytes(table.encode("cp1252"))
    grid = ["--grid", "path=../well.csv", "--grid", "drift_high=0.25,0.5"]
    finish(bench.start("estlib.cli", "sweep", str(lab), *grid, "--out", "../out"), 0)
    for row, drift in zip(bench.rows(), (0.25, 0.5), strict=True):
        with open(bench.path / "client" / row["saved_as"], encoding="utf-8") as file:
            *_, last = csv.DictReader(file)
        before = 0.5**2 + 4 * drift**2  # one reading, then four days of wander
        assert float(last["level_estimate"]) - 1203.5 == pytest.approx(before / (before + 0.5**2))
        assert "cp1252" in row["notes"]


def test_a_run_that_never_ends_times_out(tmp_path):
    cell = nbformat.v4.new_code_cell("x = 1", metadata={"tags": ["parameters"]})
    forever = nbformat.v4.new_code_cell("import signal; signal.pause()")
    nbformat.write(nbformat.v4.new_notebook(cells=[cell, forever]), tmp_path / "a.ipynb")
    (run,) = sweep(tmp_path / "a.ipynb", {"x": 2}, tmp_path / "out", timeout=0.1, quiet=True)
    assert (run.status, run.error) == ("timeout", "timed out after 0.1 s")


def test_a_cluster_that_loses_a_worker_gives_the_local_table(bench):
    pytest.importorskip("distributed")
    local = bench.sweep("0,2", "--jobs", "2", out="local")
    assert {bench.answer(b"g")[0] for _ in range(2)} == {0, 2}
    assert "x=0" in finish(local, 1)
    assert bench.rows("local")[0]["error"] == "ZeroDivisionError: division by zero"

    # Even without a dashboard Dask serves HTTP, by default on every interface.
    private = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    scheduler = bench.start("dask.__main__", "scheduler", "--port", "0", *private, name="scheduler")
    address = wait_for(scheduler, "Scheduler at:").split()[-1]
    assert address.startswith("tcp://127.0.0.1:")
    options = [address, *private, "--no-nanny", "--nthreads", "1", "--local-directory", "."]
    workers = {name: bench.start("dask.__main__", "worker", *options, name=name) for name in "ab"}
    for worker in workers.values():
        wait_for(worker, "Registered to:")

    remote = bench.sweep("0,2", "--scheduler", address)
    lost, name, line = bench.answer(b"h")
    workers[name].kill()
    assert line.recv(1) == b""
    answers = [bench.answer(b"g") for _ in range(2)]
    assert lost in {x for x, *_ in answers} and name not in {who for _, who, _ in answers}
    finish(remote, 1)
    tables = [(bench.path / out / "results.csv").read_bytes() for out in ("local", "out")]
    assert tables[0] == tables[1]
    assert (bench.path / "out" / "results.png").read_bytes().startswith(b"\x89PNG")

    killed = bench.sweep("8", "--scheduler", address)
    *_, line = bench.answer(b"h")
    killed.kill()
    assert line.recv(1) == b""

    bench.copy_estlib("edited", edit="# edited\n")
    other = bench.sweep("8", "--scheduler", address, library="edited")
    assert "have a different one: tcp://127.0.0.1:" in finish(other, 2)

    stranded = bench.sweep("8", "--scheduler", address)
    *_, line = bench.answer(b"h")
    scheduler.kill()
    assert line.recv(1) == b""
    assert f"estlib: lost the scheduler at {address}" in finish(stranded, 2)
    assert bench.rows()[0]["status"] == "pending"


def test_ctrl_c_while_a_kernel_starts(bench):
    (bench.path / "library" / "ipykernel_launcher.py").write_text(f"x = 0\n{ASK}")
    process = bench.sweep("2")
    *_, line = bench.answer(b"h")  # this kernel never becomes ready
    process.send_signal(signal.SIGINT)
    assert line.recv(1) == b""
    assert "run the sweep again" in finish(process, 130)


def write_notebook(path, parameters, *cells):
    first = nbformat.v4.new_code_cell(parameters, metadata={"tags": ["parameters"]})
    rest = map(nbformat.v4.new_code_cell, ["from estlib.lab.record import record", *cells])
    nbformat.write(nbformat.v4.new_notebook(cells=[first, *rest]), path)
    return path


def test_results_arrive_when_outputs_do_not(tmp_path):
    flood = "for i in range(10_000):\n    record(count=i + 1)"
    drop = "get_ipython().display_pub.publish = lambda *_, **__: None"  # as a full channel does
    cells = ["record(last=0)", drop, flood, "record(last=x, odd=float('inf'))"]
    notebook = write_notebook(tmp_path / "a.ipynb", "x = 1", *cells)
    for _ in range(2):  # from the kernel, and then from the folder
        (run,) = sweep(notebook, {"x": 12003}, tmp_path / "out", quiet=True)
        assert run.status == "ok"
        assert run.results == {"last": 12003, "count": 10_000, "odd": float("inf")}


def test_a_point_runs_again_when_its_data_change(tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(Path(estlib.__file__).parents[1]))
    monkeypatch.chdir(tmp_path)
    for name, text in {"a.txt": "1", "b.txt": "2", "log.txt": ""}.items():
        Path(name).write_text(text)
    cells = [
        "record(y=int(open(f'{site}.txt').read()))",
        "print(site, file=open(log, 'a'), flush=True)",
    ]
    notebook = write_notebook(tmp_path / "a.ipynb", "site = ''\nlog = 'log.txt'", *cells)

    def results():
        runs = sweep(notebook, {"site": ["a", "b"]}, "out", jobs=1, quiet=True)
        return [run.results["y"] for run in runs]

    assert results() == [1, 2]
    Path("b.txt").write_text("3")
    assert results() == [1, 3]
    assert Path("log.txt").read_text().split() == ["a", "b", "b"]
