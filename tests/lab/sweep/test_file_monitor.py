"""Which files count as a run's data. The file monitor runs in a process of its own."""

import hashlib
import json
import subprocess
import sys

from estlib.lab.sweep import file_monitor

SCRIPT = """
import glob, os, pathlib, runpy, sys, tempfile
seen = runpy.run_path(sys.argv[1])["FileMonitor"]("report.json")
seen.start()
paths, output, model = {"a": [pathlib.Path("named.nc")]}, "output.csv", "level"
seen.name(["paths", "output", "model"])
for path in ["fixed.csv", *glob.glob("parts/*.csv")]:
    open(path).read()
open(output, "w").close()
with tempfile.TemporaryDirectory() as folder:
    pathlib.Path(folder, "own.csv").write_text("own")
    pathlib.Path(folder, "own.csv").read_text()
import decimal, mine
seen.finish()
"""


def test_what_is_named_or_read_counts_and_what_is_written_does_not(tmp_path):
    (tmp_path / "parts").mkdir()
    data = ["named.nc", "fixed.csv", "parts/a.csv"]
    for name in [*data, "output.csv", "unused.csv", "mine.py"]:
        (tmp_path / name).write_text(f"# {name}")
    subprocess.run([sys.executable, "-c", SCRIPT, file_monitor.__file__], cwd=tmp_path, check=True)
    report = json.loads((tmp_path / "report.json").read_text())
    assert report["data"] == {n: hashlib.sha256(f"# {n}".encode()).hexdigest() for n in data}
    assert report["hints"] == {"parts": file_monitor.fingerprint(str(tmp_path / "parts"))}
    (tmp_path / "parts" / "b.csv").touch()
    assert report["hints"] != {"parts": file_monitor.fingerprint(str(tmp_path / "parts"))}
