"""NIST's Statistical Reference Datasets for linear regression, from the folder NIST_STRD_DIR."""

import os
import re
from pathlib import Path

import numpy as np
import pytest

import estlib as el

FOLDER = os.environ.get("NIST_STRD_DIR")
SETS = ["Norris", "Pontius", "NoInt1", "NoInt2", "Filip", "Longley"]
SETS += [f"Wampler{i}" for i in range(1, 6)]
pytestmark = pytest.mark.skipif(not FOLDER, reason="NIST_STRD_DIR does not name the NIST files")


def load(name):
    """The design, the readings, and the certified coefficients and standard deviations."""
    lines = (Path(FOLDER) / f"{name}.dat").read_text().splitlines()
    certified = [line.split() for line in lines[:60] if re.match(r"\s*B\d+\s+-?\d", line)]
    data = np.loadtxt(lines[60:])
    if name == "Longley":
        X = np.column_stack([np.ones(len(data)), data[:, 1:]])
    else:
        X = data[:, 1:] ** [int(row[0][1:]) for row in certified]
    return X, data[:, 0], *np.array([row[1:] for row in certified], dtype=float).T


def digits(got, certified):
    return -np.log10(np.max(abs(got / certified - 1), initial=1e-15))


@pytest.mark.parametrize("name", SETS)
def test_batch_estimates(name):
    X, y, value, std = load(name)
    wanted, estimate = 7 if name == "Filip" else 13, el.least_squares(X, y)
    assert digits(estimate.value, value) >= wanted
    assert digits(el.gauss_markov(X, y, 0.3).value, value) >= wanted
    assert digits(el.gauss_markov(X, y, 0.3 * np.eye(len(y))).value, value) >= wanted
    if std.all():
        assert digits(estimate.std, std) >= 7


@pytest.mark.parametrize("name", SETS)
def test_the_recursion(name):
    X, y, value, _ = load(name)
    assert digits(el.recursive_gauss_markov(X, y, 1).value[-1], value) >= 6
