"""What all posteriors share."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

import pandas as pd
import pytest
import torch

import pyro_sgp as sgp
from pyro_sgp.data import scaling
from pyro_sgp.prediction.mixture import MixturePosterior

from ..problems import close, data


def siblings_imported_by(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.level == 1:
            yield from [node.module] if node.module else [alias.name for alias in node.names]


def test_imports_have_no_cycle():
    paths = (Path(sgp.__file__).parent / "prediction").glob("*.py")
    imports = {path.stem: set(siblings_imported_by(path)) for path in paths}
    assert "interface" in imports["posterior"]
    TopologicalSorter(imports).prepare()


@pytest.fixture
def fitted():
    X, y, _ = data(20)
    frame = pd.DataFrame(X.numpy()).add_prefix("x")
    return sgp.SparseGPRegression.from_data(frame, y, 4).posterior(), frame, y


@pytest.mark.parametrize("method", ["forward", "predict", "interval", "log_predictive"])
def test_a_mixture_reads_a_table_once(fitted, method, monkeypatch):
    posterior, frame, y = fitted
    arguments = (frame, y) if method == "log_predictive" else (frame,)
    expected, calls, encode = getattr(posterior, method)(*arguments), [], scaling.encode
    monkeypatch.setattr(scaling, "encode", lambda *args: calls.append(args) or encode(*args))
    found = getattr(MixturePosterior([posterior] * 3), method)(*arguments)
    close(torch.stack(list(found)), torch.stack(list(expected)))
    assert len(calls) == 1


def test_a_mixture_refuses_new_rows(fitted):
    posterior, frame, y = fitted
    with pytest.raises(ValueError, match="this is a mixture"):
        MixturePosterior([posterior]).update(frame, y)
