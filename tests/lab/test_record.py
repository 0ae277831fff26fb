"""Results go into a notebook's outputs and come back unchanged."""

import json
import math

import numpy as np
import pytest

from estlib import EstlibError
from estlib.lab.record import record, recorded


@pytest.fixture
def outputs(monkeypatch):
    shown = []

    def display(data, metadata, raw):
        shown.append({"data": data, "metadata": metadata})

    monkeypatch.setattr("IPython.display.display", display)
    return shown


def test_values_survive_strict_json_and_the_last_one_wins(outputs, tmp_path):
    record(a=0, b=np.int32(3), c=np.array([True]), d="inf", e=None, f=-np.inf, g=np.nan)
    record(a=np.float64(1) / 3)
    path = tmp_path / "out.ipynb"
    path.write_text(json.dumps({"cells": [{}, {"outputs": outputs}]}, allow_nan=False))
    back = recorded(path)
    assert math.isnan(back.pop("g"))
    assert back == {"a": 1 / 3, "b": 3, "c": True, "d": "inf", "e": None, "f": -math.inf}
    assert outputs[1]["data"] == {"text/plain": "Recorded: a"}


@pytest.mark.parametrize("value", [np.eye(2), [1], 1j, {"float": 1}])
def test_a_result_is_one_value(outputs, value):
    with pytest.raises(EstlibError, match="result cov must be one"):
        record(cov=value)
