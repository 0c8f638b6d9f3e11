"""The tutorials, the examples and every Python snippet in the README and the docs run."""

import os
import re
import socket
import subprocess
import sys
from pathlib import Path

import nbformat
import pytest
import torch
from nbclient import NotebookClient

import pyro_sgp as sgp

ROOT = Path(__file__).parents[1]
SNIPPET = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = [
    page
    for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
    if SNIPPET.search(page.read_text("utf-8"))
]


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
def test_snippets(page, tmp_path, monkeypatch, float32):
    if page.name == "adapters.md":
        pytest.importorskip("botorch")
    monkeypatch.chdir(tmp_path)
    exec(
        compile("\n".join(SNIPPET.findall(page.read_text("utf-8"))), page, "exec"),
        {"__name__": __name__},
    )


@pytest.mark.parametrize("path", sorted(ROOT.glob("tutorials/*.ipynb")), ids=lambda path: path.stem)
def test_tutorials(path, tmp_path):
    notebook = nbformat.read(path, as_version=4)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs), "run `make tutorials`"
    environment = os.environ | {"PYRO_SGP_QUICK": "1", "OMP_NUM_THREADS": "1"}
    NotebookClient(notebook, timeout=300).execute(cwd=tmp_path, env=environment)


def test_the_reference_covers_the_public_names():
    reference = (ROOT / "docs" / "api.rst").read_text("utf-8")
    assert [name for name in sgp.__all__ if not re.search(rf"pyro_sgp\.{name}\b", reference)] == []


@pytest.mark.skipif(
    not torch.distributed.is_available() or sys.platform != "linux", reason="needs Gloo on Linux"
)
def test_the_distributed_example(unused_port):
    launcher = [
        "--nnodes=1",
        "--nproc-per-node=2",
        "--master-addr=127.0.0.1",
        f"--master-port={unused_port}",
    ]
    command = [
        sys.executable,
        "-m",
        "torch.distributed.run",
        *launcher,
        "examples/distributed.py",
        "--rows=2001",
        "--steps=3",
    ]
    environment = os.environ | {"GLOO_SOCKET_IFNAME": "lo", "CUDA_VISIBLE_DEVICES": ""}
    output = subprocess.run(
        command,
        cwd=ROOT,
        env=environment,
        stdout=subprocess.PIPE,
        text=True,
        check=True,
        timeout=200,
    ).stdout
    results = re.findall(r"loss \S+, test RMSE \S+", output)
    assert len(results) == 2
    assert results[0] == results[1]


@pytest.fixture
def unused_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]
