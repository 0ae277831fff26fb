"""What a sweep keeps, redoes and refuses. A stand-in takes the kernel's place."""

import csv
import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from estlib import EstlibError
from estlib.cli import main
from estlib.lab.sweep import file_monitor, pools, report, source, sweep
from estlib.lab.sweep.folder import claim

STORED = Path(__file__).with_name("version-1")
GRID = {"x": [2, 0], "label": ["007"]}


@pytest.fixture
def ran(tmp_path, monkeypatch):
    """Work in a copy of the stored folder, as the estlib that wrote it; list the points run."""
    shutil.copytree(STORED, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    writer = json.loads(Path("out/sweep.json").read_text())["digests"]["estlib"]
    monkeypatch.setattr(source, "estlib_digest", lambda: writer)
    calls = []

    def execute(task, abandoned):
        calls.append(task["parameters"]["x"])
        return {"status": "ok", "error": "", "notebook": task["notebook"]}

    monkeypatch.setattr(pools, "execute", execute)
    return calls


def again(grid=GRID, out="out", **options):
    return sweep("tiny.ipynb", grid, out, jobs=1, quiet=True, **options)


def contents(folder="out"):
    return {file: file.read_bytes() for file in Path(folder).rglob("*") if file.is_file()}


def edit(file, old, new):
    text = Path(file).read_text()
    assert old in text
    Path(file).write_text(text.replace(old, new))


def test_a_version_1_folder_is_resumed_and_extended(ran):
    runs = again(GRID | {"x": [0, 2, 4]})
    assert ran == [0, 4]  # 0 had failed
    assert runs[1].results == {"inverse": 0.5, "echo": "007"}
    assert json.loads(Path("out/sweep.json").read_text())["seeds"] == {"seed": [7]}
    again(GRID | {"x": [0, 2, 4]})
    assert ran == [0, 4]


@pytest.mark.parametrize("change", ["notebook", "estlib", "fresh", "deleted"])
def test_old_results_are_not_taken_for_current_ones(ran, monkeypatch, change):
    if change == "notebook":
        edit("tiny.ipynb", "1 / x", "2 / x")
    elif change == "estlib":
        monkeypatch.setattr(source, "estlib_digest", lambda: "another")
    elif change == "deleted":
        shutil.rmtree("out/runs")
    again(fresh=change == "fresh")
    assert ran == [2, 0]
    assert "0.5" not in Path("out/results.csv").read_text()
    assert not Path("out/results.png").exists()


def test_running_the_notebook_by_hand_changes_nothing(ran):
    edit("tiny.ipynb", '"execution_count": null', '"execution_count": 3')
    again()
    assert ran == [0]


def test_the_digest_of_estlib_follows_its_source_but_not_its_line_ends(tmp_path):
    (tmp_path / "core").mkdir()
    found = []
    for text in (b"a = 1\n", b"a = 1\r\n", b"a = 2\n"):
        (tmp_path / "core" / "a.py").write_bytes(text)
        found.append(source.estlib_digest(str(tmp_path / "__init__.py")))
    assert found[0] == found[1] != found[2]


def test_an_edited_run_is_neither_trusted_nor_replaced(ran):
    (file,) = (f for f in Path("out/runs").iterdir() if '"inverse": 0.5' in f.read_text())
    edit(file, '"inverse": 0.5', '"inverse": 0.75')
    Path("out/runs/mine.txt").write_text("mine")
    first, _ = again()
    assert first.notebook == f"runs/{file.stem}-2.ipynb" and not first.results
    assert "0.75" in file.read_text() and Path("out/runs/mine.txt").read_text() == "mine"
    again()
    assert ran == [2, 0]


@pytest.mark.parametrize("out", ["out", "new"])
@pytest.mark.parametrize("name", ["results.csv", "results.png", "sweep.json"])
def test_other_peoples_files_are_left_alone(ran, out, name):
    Path(out).mkdir(exist_ok=True)
    Path(out, name).write_text("mine")
    before = contents(out)
    with pytest.raises(EstlibError, match=f"{name} was not written by a sweep"):
        again(out=out)
    assert contents(out) == before and not ran


def test_a_newer_folder_is_refused_untouched(ran):
    edit("out/sweep.json", '"version": 1', '"version": 2')
    before = contents()
    with pytest.raises(EstlibError, match=r"format version 2.*upgrade estlib"):
        again()
    assert contents() == before


def test_two_sweeps_cannot_share_a_folder(ran):
    with claim(Path("out")), pytest.raises(EstlibError, match="another sweep is running"):
        again()
    again()
    assert ran == [0]


def test_a_stop_at_any_write_leaves_a_folder_that_can_be_resumed(ran, monkeypatch):
    replace, left = Path.replace, 0

    def failing(self, target):
        nonlocal left
        if (left := left - 1) < 0:
            raise KeyboardInterrupt
        return replace(self, target)

    monkeypatch.setattr(Path, "replace", failing)
    monkeypatch.setattr(report, "plot", lambda *_: b"a picture")
    for writes in range(8):
        out, left = shutil.copytree("out", f"out{writes}"), writes
        with pytest.raises(KeyboardInterrupt):
            again(out=out)
        left = 100
        assert [run.status for run in again(out=out)] == ["ok", "ok"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("tiny.ipynb --grid lable=a", "the nearest is 'label'"),
        ("tiny.ipynb --grid x=1 --jobs 0", "jobs must be"),
        ("tiny.ipynb --grid x=1 --timeout -1", "timeout must be"),
        ("tiny.ipynb --grid x=1 --out tiny.ipynb", "the sweep stopped"),
        ("absent.ipynb --grid x=1", "cannot read absent.ipynb"),
        ("out/results.csv --grid x=1", "not a Jupyter notebook"),
        ("out/sweep.json --grid x=1", "not a Jupyter notebook"),
    ],
)
def test_the_command_refuses_before_anything_runs(ran, capsys, arguments, message):
    assert main(["sweep", "--out", "new", *arguments.split()]) == 2
    assert message in capsys.readouterr().err
    assert not ran and not Path("new").exists()


@pytest.mark.parametrize(("module", "extra"), [("papermill", "book"), ("distributed", "cluster")])
def test_a_missing_extra_is_named(ran, monkeypatch, module, extra):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(EstlibError, match=f"'{extra}' extra"):
        again(scheduler="tcp://127.0.0.1:0")


def test_the_command_starts_without_the_extras():
    extras = {"nbformat", "papermill", "ruamel", "tqdm", "psutil", "matplotlib", "IPython", "dask"}
    code = f"import sys, estlib.cli; print({extras} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_text_stays_text_in_the_table_and_no_column_is_lost():
    results = {"error": -0.1, "a": "-1", "b,c": 'é "x"\ny'}
    run = report.Run({"a": "=1+1", "status": "007", "v": [1, "z"]}, results, "ok")
    header, body = report.table([run]).decode().split("\n", 1)
    assert header == 'a,parameter.status,v,result.error,result.a,"b,c",status,error,notebook'
    (row,) = csv.reader([body], quoting=csv.QUOTE_NONNUMERIC)
    assert row == ["'=1+1", "007", '[1, "z"]', -0.1, "'-1", 'é "x"\ny', "ok", "", ""]


def test_the_plot_owns_up_to_failed_runs_and_labels_its_ticks_in_full(monkeypatch):
    drawn = []
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda f, *_, **__: drawn.append(f))
    runs = [report.Run({"a": a}, {"y": 1202 + a / 100}, "ok") for a in (1, 2)]
    report.plot([*runs, report.Run({"a": 3}, {}, "timeout")], {"a": [1, 2, 3]})
    (ax,) = drawn[0].axes
    assert "1 of 3 runs" in ax.get_title()
    assert all(label.get_text().startswith("1202.0") for label in ax.get_yticklabels())


@pytest.mark.parametrize("values", [[1e-3, 1], ["$\\no$", None, [1]]])
def test_any_grid_can_be_plotted(values):
    runs = [report.Run({"a": a, "b": b}, {"y": 1.0} if b else {}) for a in values for b in (0, 1)]
    assert report.plot(runs, {"a": values, "b": [0, 1]}).startswith(b"\x89PNG")


def test_a_version_1_folder_opens_whole(ran):
    before = contents("out/runs")
    (run,) = again(GRID | {"x": 2})
    assert not ran and run.results == {"inverse": 0.5, "echo": "007"}
    assert contents("out/runs") == before


def test_a_file_that_changes_during_the_sweep_fails_the_rows_that_used_it(ran, monkeypatch):
    def execute(task, abandoned):
        ran.append(task["parameters"]["x"])
        Path("data.csv").write_text("old" if len(ran) == 1 else "new")
        data = {"data.csv": file_monitor.fingerprint("data.csv")}
        return {"status": "ok", "error": "", "notebook": task["notebook"], "data": data}

    monkeypatch.setattr(pools, "execute", execute)
    first, second = again({"x": [5, 6]})
    assert (first.status, second.status) == ("failed", "ok")
    assert "data.csv changed during the sweep" in Path("out/results.csv").read_text()
    assert [run.status for run in again({"x": [5, 6]})] == ["ok", "ok"]
    assert ran == [5, 6, 5]
