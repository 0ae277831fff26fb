"""The check of the notebooks in JupyterLab finds each kind of fault."""

import shutil
import subprocess
import sys
from pathlib import Path

import nbformat
import pytest
from nbformat.v4 import new_code_cell, new_markdown_cell, new_notebook

KERNEL = {"kernelspec": {"name": "python3", "display_name": "Python 3", "language": "python"}}
FAULTS = {
    "cite": "See {cite:t}`borisov`.",
    "reference": "See {numref}`fig-elsewhere`.",
    "maths": r"It is $\nosuchcommand x$.",
    "display": "$$\n\\nosuchcommand x\n$$",
    "directive": "```{nosuchbox} Title\n:label: a\nText\n```",
    "unevaluated": 'It is {eval}`f"{x:.2f}"`.',
    "solution": "```{admonition} Solution\n:class: dropdown\n:open:\nText\n```",
}
SOUND = "```{prf:lemma} A name\n:label: a\nIt is $x^2$.\n```\n\nSee {prf:ref}`the lemma <a>`."


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs Chromium")
def test_raw_markup_and_a_typed_number_fail(tmp_path):
    (tmp_path / "start").mkdir()
    typed = "The mean squared error is 3.5 times the promised one."
    for name, text in (FAULTS | {"sound": SOUND, "kalman": typed}).items():
        cells = [new_code_cell("wander = 10"), new_markdown_cell(text)]
        nbformat.write(new_notebook(cells=cells, metadata=KERNEL), tmp_path / f"start/{name}.ipynb")
    tool = Path(__file__).parents[1] / "tools" / "check_lab.py"
    result = subprocess.run([sys.executable, tool, tmp_path], capture_output=True, text=True)
    assert result.returncode == 1
    assert [name for name in FAULTS if f"start/{name}.ipynb: " not in result.stderr] == []
    assert "the prose did not follow" in result.stderr
    assert "sound.ipynb" not in result.stderr
