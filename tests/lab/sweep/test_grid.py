"""Grids, as people type them."""

from pathlib import Path

import numpy as np
import pytest

from estlib import EstlibError
from estlib.lab.sweep import source
from estlib.lab.sweep.grid import as_grid, points, read_grid

LABS = Path(__file__).parents[3] / "book" / "labs"


@pytest.fixture
def from_file(tmp_path):
    def read(text, *more, encoding="utf-8"):
        (file := tmp_path / "grid=1.yml").write_bytes(text.encode(encoding))
        return read_grid([*more, str(file)])

    return read


@pytest.mark.parametrize(
    ("typed", "values"),
    [
        ("1e-3, 1E3, -2, +.5, 3., −1", [0.001, 1000.0, -2, 0.5, 3.0, -1]),
        ("no,007,2020-01-02,1_0,0x1F,nan", ["no", "007", "2020-01-02", "1_0", "0x1F", "nan"]),
        ("true,False,null,None", [True, False, None, None]),
        ("'1e-3',\"a,b\",'',2", ["1e-3", "a,b", "", 2]),
        ("[1, 2e0],[3]", [[1, 2.0], [3]]),
    ],
)
def test_values_mean_the_same_in_an_argument_and_a_file(from_file, typed, values):
    assert (
        repr(read_grid([f"a={typed}"])) == repr(from_file(f"a: [{typed}]")) == repr({"a": values})
    )


def test_an_argument_needs_no_yaml_quoting():
    assert read_grid([r" a = C:\x #1.csv, it's, b=c"]) == {"a": [r"C:\x #1.csv", "it's", "b=c"]}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_version_1_file(from_file, encoding):
    text = "# κ\r\nversion: 1\r\ngrid:\r\n  a:\r\n    - 1e-3\r\n    - é\r\n  b: 2\r\n  c: 3\r\n"
    assert from_file(text, "c=4", encoding=encoding) == {"a": [0.001, "é"], "b": 2, "c": [4]}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("version: 2\nrandom: {a: 1}", "format version 2.*upgrade estlib"),
        ("version: one\na: 1", "must be a number"),
        ("grid: {a: 1}\njobs: 2", "only version and grid, got 'jobs'"),
        ("a: 1\na: 2", "a is given twice"),
        ("a: 1\nb: 1.1, 1.3", "line 2: 1.1, 1.3 is ambiguous"),
        ("a:\n - 1,5", "decimals with a point"),
        ("a:", "a value is missing"),
        ("a: [1", "not valid YAML"),
        ("", "must hold lines"),
        ("version: 1", "names no parameter"),
    ],
)
def test_bad_files(from_file, text, message):
    with pytest.raises(EstlibError, match=message):
        from_file(text)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [(["a=1", "a=2"], "a twice"), (["a=1,,2"], "missing"), (["a"], "NAME=VALUE")],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(EstlibError, match=message):
        read_grid(arguments)


@pytest.mark.parametrize(
    ("grid", "message"),
    [
        ({"Kapa": 1}, "no parameter 'Kapa'; the nearest is 'kappa'"),
        ({"kappa": range(10**9), "step": range(10**9)}, "limited to 10,000"),
        ({"kappa": []}, "at least one value"),
        ({"kappa": [1, 1, 1, 3]}, "repeats a value of kappa"),
        ({"kappa": [np.inf]}, "finite"),
        ({"kappa": [object()]}, "finite numbers, text or lists"),
    ],
)
def test_bad_grids(grid, message):
    with pytest.raises(EstlibError, match=message):
        as_grid(grid, ["step", "kappa"])


def test_points_are_plain_and_in_order():
    grid = as_grid({"a": np.arange(2), "b": "text", "c": (0.5, np.float32(2))}, "abc")
    expected = [{"a": a, "b": "text", "c": c} for a in (0, 1) for c in (0.5, 2.0)]
    assert repr(points(grid)) == repr(expected)


def test_the_shipped_grid_fits_its_lab():
    declared = source.parameters(source.read_notebook(LABS / "inclusion.ipynb"))
    assert len(points(as_grid(read_grid([str(LABS / "inclusion.yml")]), declared))) == 8


@pytest.mark.parametrize("lab", ["inclusion", "minimax"])
def test_papermill_finds_a_help_text_for_each_parameter(lab):
    from papermill import inspect_notebook

    found = inspect_notebook(LABS / f"{lab}.ipynb")
    assert list(found) == list(source.parameters(source.read_notebook(LABS / f"{lab}.ipynb")))
    assert all(parameter["help"] for parameter in found.values())
