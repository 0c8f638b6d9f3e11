"""Several processes on loopback give the single-process result."""

import copy
import os
import subprocess
import sys
from datetime import timedelta
from pathlib import Path

import pyro
import pytest
import torch
import torch.distributed as distributed
from pyro.contrib.gp.kernels import Warping

import pyro_sgp as sgp

from .problems import KERNELS, Trend, ard, data, objective, regression, train, variational

EDGES = {2: (0, 31, 47), 3: (0, 1, 20, 47)}
ROOT = Path(__file__).parents[1]


def shard(make, approx, rows, labels=None, **options):
    """The model on some rows. With ``labels``, it uses these blocks instead of its own."""
    model = make(approx, rows=47, outputs=(2,), mean_function=Trend(), **options)
    size = {"num_data": len(model.X[rows])} if make is variational else {}
    blocks = {"partition": labels} if labels is not None and approx.block_size > 1 else {}
    model.set_data(model.X[rows], model.y[:, rows], **size, **blocks)
    return model


def outcome(model, alpha):
    loss = objective(model, sgp.BlackBoxAlpha(alpha))
    return loss, torch.autograd.grad(loss, list(model.parameters())), model.posterior()(data(3)[0])


def check_agreement(rank, size):
    rows = slice(*EDGES[size][rank : rank + 2])
    shared = [sgp.Spherical(0.8), sgp.BlockDiagonal(6)]
    closed = [sgp.SharedBlock(6, "contiguous"), sgp.PowerEP(0.5, 6, "random", 0.7)]
    cases = [
        (regression, approx, 0, kernel) for approx in shared + closed for kernel in ("rbf", "white")
    ]
    cases += [(variational, approx, alpha, "rbf") for approx in shared for alpha in (0, 0.5)]
    for make, approx, alpha, kernel in [*cases, (variational, closed[1], 0, "rbf")]:
        model = shard(make, approx, rows, kernel=KERNELS[kernel]())
        model.Xu.data += rank  # Rank 0's parameters must win.
        sgp.distribute(model)
        labels = torch.cat(model._world.gather(model.block_labels + 100 * rank))
        single = shard(make, approx, slice(None), labels, kernel=KERNELS[kernel]())
        if isinstance(approx, sgp.SharedBlock):  # Its blocks depend on the order of their rows too.
            assert torch.equal(labels, labels.sort().values)
        torch.testing.assert_close(
            outcome(model, alpha), outcome(single, alpha), rtol=1e-9, atol=1e-9
        )

    for make, options in ((regression, {}), (variational, {"batch_size": 8})):
        model = sgp.distribute(shard(make, sgp.BlockDiagonal(4), rows))
        before = objective(model)
        sgp.fit(model, max_steps=12, **options)
        train(model.model, model.guide, steps=2, lr=1e-3)
        assert objective(model) > before + 10
        check_in_step(model)

    # A copy, a thawed parameter and a new one all stay in step.
    model = shard(variational, sgp.Standard(), rows)
    model.Xu.requires_grad_(False)
    model = copy.deepcopy(sgp.distribute(model))
    model.Xu.requires_grad_(True)
    model.approx = sgp.Spherical()
    sgp.fit(model, max_steps=4)
    check_in_step(model)

    def normalised(rows):
        warping = torch.nn.BatchNorm1d(2).eval()
        return shard(regression, sgp.Standard(), rows, kernel=Warping(ard(), warping))

    torch.testing.assert_close(
        outcome(sgp.distribute(normalised(rows)), 0), outcome(normalised(slice(None)), 0)
    )


def check_in_step(model):
    flat = torch.cat([parameter.detach().flatten() for parameter in model.parameters()])
    assert all(torch.equal(flat, other) for other in model._world.gather(flat))


def fit_with_checkpoint(rank, size, folder, dies):
    def fit(**options):
        model = sgp.distribute(
            shard(regression, sgp.BlockDiagonal(4), slice(*EDGES[size][rank : rank + 2]))
        )
        return sgp.fit(model, max_steps=16, progress=False, **options).losses

    steps = []

    def watch(step, loss):
        steps.append(step)
        if dies and rank == 1 and step == 13:
            os._exit(7)

    losses = fit(
        checkpoint=Path(folder) / "fit.pt", checkpoint_every=6, resume=True, callback=watch
    )
    assert steps[0] == 13
    assert losses == fit()


def worker(task, rank, size, folder, *arguments):
    torch.set_num_threads(1)
    torch.set_default_dtype(torch.float64)
    pyro.set_rng_seed(0)
    distributed.init_process_group(
        "gloo", f"file://{folder}/meeting{sum(arguments)}", timedelta(seconds=90), size, rank
    )
    if task == "agree":
        check_agreement(rank, size)
    else:
        fit_with_checkpoint(rank, size, folder, *arguments)
    distributed.destroy_process_group()


def launch(task, size, folder, *arguments):
    loopback = {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    calls = (
        "from tests.test_distributed import worker; "
        f"worker(*{(task, rank, size, str(folder), *arguments)!r})"
        for rank in range(size)
    )
    ranks = [
        subprocess.Popen(
            [sys.executable, "-c", call],
            cwd=ROOT,
            env=os.environ | loopback,
            stderr=subprocess.PIPE,
            text=True,
        )
        for call in calls
    ]
    try:
        errors = [rank.communicate(timeout=240)[1] for rank in ranks]
    finally:
        for rank in ranks:
            rank.kill()
    return [rank.returncode for rank in ranks], errors


@pytest.mark.parametrize("size", EDGES)
def test_uneven_shards_equal_one_process(size, tmp_path):
    codes, errors = launch("agree", size, tmp_path)
    assert codes == [0] * size, "\n".join(errors)


def test_a_dead_rank_stops_the_others_and_training_resumes(tmp_path):
    codes, errors = launch("fit", 2, tmp_path, True)
    assert codes == [1, 7], "\n".join(errors)
    assert "RuntimeError" in errors[0]
    codes, errors = launch("fit", 2, tmp_path, False)
    assert codes == [0, 0], "\n".join(errors)


def test_distribute_needs_a_process_group():
    with pytest.raises(RuntimeError, match="init_process_group"):
        sgp.distribute(regression())
