"""Long calls show progress to a person, and to nobody else."""

import io
import sys
import time

import nbformat
import numba
import pytest
from jupyter_client.manager import run_kernel
from nbclient import NotebookClient

from estlib.core import progress
from estlib.engine import compiling

CELL = """
import os, time
from estlib.core import progress
os.environ.pop("CI", None)
progress.DELAY, progress.INTERVAL = 0, 0.01

@progress.shows_progress("waiting")
def wait():
    for _ in range(1000):
        if progress._line.drawn or not progress._line.screen:
            break
        time.sleep(0.01)

wait()
"""


@pytest.fixture
def stderr(monkeypatch):
    def attach(terminal):
        stream = io.StringIO()
        stream.isatty = lambda: terminal
        monkeypatch.setattr(sys, "stderr", stream)
        return stream

    monkeypatch.setattr(progress, "DELAY", 0)
    monkeypatch.setattr(progress, "INTERVAL", 0.01)
    for name in ("CI", "TERM", "ESTLIB_PROGRESS"):
        monkeypatch.delenv(name, raising=False)
    return attach


@progress.shows_progress("waiting")
def wait(stream, rounds):
    progress.report_progress("half way")
    for _ in range(rounds):
        if "half way" in stream.getvalue():
            break
        time.sleep(0.01)


def test_a_terminal_shows_a_line_and_clears_it(stderr):
    wait(stream := stderr(True), 3000)
    *lines, last, end = stream.getvalue().split("\r")
    assert any("waiting, half way" in line for line in lines)
    assert last.isspace() and not end


def test_a_log_a_short_call_and_a_switch_show_nothing(stderr, monkeypatch):
    wait(log := stderr(False), 10)
    monkeypatch.setenv("ESTLIB_PROGRESS", "0")
    wait(off := stderr(True), 10)
    monkeypatch.delenv("ESTLIB_PROGRESS")
    monkeypatch.setattr(progress, "DELAY", 1000)
    wait(short := stderr(True), 10)
    assert log.getvalue() == off.getvalue() == short.getvalue() == ""


def test_compiling_is_a_task_and_interpreting_is_not(monkeypatch):
    labels = []
    monkeypatch.setattr(progress._line, "begin", labels.append)
    monkeypatch.delenv("ESTLIB_COMPILE")
    loop = compiling.compiled(lambda size: size)(eval("lambda size: size"))  # no cache
    assert loop(1) == 1 and numba.njit(lambda: 2)() == 2 and not labels
    assert loop(10**9) == loop(10**9) == 10**9
    assert len(labels) == 1 and "compiling" in labels[0]


def test_a_live_notebook_shows_progress_and_a_built_one_does_not():
    shown = []
    with run_kernel() as client:
        client.execute_interactive(CELL, allow_stdin=True, output_hook=shown.append, timeout=120)
    outputs = [m["content"]["data"] for m in shown if "display_data" in m["msg_type"]]
    assert "waiting" in outputs[0]["text/plain"] and outputs[-1] == {}
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(CELL)])
    assert NotebookClient(notebook).execute().cells[0].outputs == []
