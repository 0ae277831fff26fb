import re
from pathlib import Path

import pytest

from estlib import cli
from estlib.published import report


@pytest.fixture(scope="module")
def figures():
    return report.figures()


def test_every_printed_figure_is_reproduced(capsys):
    assert cli.main(["verify"]) == 0
    shown = capsys.readouterr().out
    assert re.search(r"0\.5887 +0\.5886\d+ +0\.5843\d+ +reproduced", shown)
    assert re.search(r"0\.9111 +0\.9111\d+ +0\.8200\d+ +reproduced", shown)


def test_a_mismatch_is_shown_and_fails(figures, monkeypatch, capsys):
    off = figures[0]._replace(recomputed=figures[0].recomputed + 1e-4)
    monkeypatch.setattr(report, "figures", lambda: [off, *figures[1:]])
    assert cli.main(["verify"]) == 1
    assert capsys.readouterr().out.count("MISMATCH") == 1


def test_the_readme_repeats_the_computed_figures(figures):
    readme = (Path(__file__).parents[1] / "README.md").read_text()
    rows = re.findall(r"\| (\d\.\d{4}) \| (\d\.\d{6}) \| (\d\.\d{4})\b", readme)
    computed = {(f.printed, f"{f.recomputed:.6f}", f"{f.exact:.4f}") for f in figures}
    assert len(rows) == 4
    assert set(rows) <= computed
