"""Several processes on loopback give the single-process result."""

import copy
import gc
import itertools
import os
import subprocess
import sys
import weakref
from datetime import timedelta
from pathlib import Path
from unittest import mock

import pyro
import pytest
import torch
import torch.distributed as distributed
from pyro.contrib.gp.kernels import Warping

import pyro_sgp as sgp
from pyro_sgp.training.objective import Objective

from ..problems import KERNELS, Trend, ard, data, objective, regression, train, variational

EDGES = {2: (0, 31, 47), 3: (0, 1, 20, 47)}
ROOT = Path(__file__).parents[2]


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
        labels = torch.cat(model.ranks.gather(model.block_labels + 100 * rank))
        single = shard(make, approx, slice(None), labels, kernel=KERNELS[kernel]())
        if isinstance(approx, sgp.SharedBlock):  # Its blocks depend on the order of their rows too.
            assert torch.equal(labels, labels.sort().values)
        torch.testing.assert_close(
            outcome(model, alpha), outcome(single, alpha), rtol=1e-9, atol=1e-9
        )

    model = sgp.distribute(shard(variational, sgp.PowerEP(1.0, 6), rows, likelihood="poisson"))
    labels = torch.cat(model.ranks.gather(model.block_labels + 100 * rank))
    single = shard(variational, sgp.PowerEP(1.0, 6), slice(None), labels, likelihood="poisson")
    single.neighbors = 0
    for alpha in (0, 0.5):  # Each rank stops its sweeps by itself.
        torch.testing.assert_close(
            outcome(model, alpha), outcome(single, alpha), rtol=1e-4, atol=1e-4
        )
    sgp.fit(model, max_steps=3, batch_size=8)
    check_in_step(model)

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
    assert all(torch.equal(flat, other) for other in model.ranks.gather(flat))


def failing(chosen, active):
    """Factorisations, counted from 0, give NaN where ``chosen`` says so, if ``active``."""
    real, count = torch.linalg.cholesky_ex, itertools.count()

    def factorise(matrix, **options):
        factor, info = real(matrix, **options)
        return (factor * torch.nan, info + 1) if chosen(next(count)) and active else (factor, info)

    return mock.patch.object(torch.linalg, "cholesky_ex", side_effect=factorise)


def factorisations(call):
    """The positions of those that ``call`` makes."""
    with failing(lambda _: False, False) as spy:
        call()
    assert spy.called
    return range(spy.call_count)


def check_failures(rank, size):
    sgp.settings.chunk_size = 12  # So that the backward pass factorises again.
    rows = slice(*EDGES[size][rank : rank + 2])
    cases = [
        (regression, sgp.BlockDiagonal(4)),
        (regression, sgp.SharedBlock(4)),
        (regression, sgp.PowerEP(0.5, 4)),
        (variational, sgp.BlockDiagonal(4)),
        (variational, sgp.PowerEP(0.5, 4)),
    ]
    for make, approx in cases:
        pyro.clear_param_store()
        check_each_failure(sgp.distribute(shard(make, approx, rows)), rank)
        check_fit_recovers(sgp.distribute(shard(make, approx, rows)), rank)

    # A gradient that is NaN on one rank only.
    model = sgp.distribute(shard(regression, sgp.Standard(), rows))
    trial = Objective(model, sgp.StructuredELBO())
    trial.start()
    model.noise_unconstrained.register_hook(lambda grad: grad * torch.nan if rank else grad)
    assert trial.evaluate() is None

    # A natural step is halved on all ranks, or on none.
    model = sgp.distribute(shard(variational, sgp.Standard(), rows))
    objective(model).neg().backward()
    with failing(lambda index: index == 0, rank == 1):
        sgp.NaturalGradient(model, 0.5).update()
    check_in_step(model)


def check_each_failure(model, rank):
    """Rank 1 fails from each factorisation of a step in turn, forwards and backwards."""
    trial = Objective(model, sgp.StructuredELBO())
    trial.start()
    loss = trial.evaluate()
    for first in model.ranks.gather(factorisations(trial.evaluate))[1]:
        with failing(lambda index, first=first: index >= first, rank == 1):
            assert trial.evaluate() is None
    assert trial.evaluate() == loss

    for loss in (sgp.StructuredELBO(), pyro.infer.Trace_ELBO(), pyro.infer.TraceMeanField_ELBO()):
        svi = pyro.infer.SVI(model.model, model.guide, pyro.optim.SGD({"lr": 0.0}), loss)
        for first in model.ranks.gather(factorisations(svi.step))[1]:
            with (
                failing(lambda index, first=first: index >= first, rank == 1),
                pytest.raises(torch.linalg.LinAlgError, match="On rank 1: Cannot factorise"),
            ):
                svi.step()
        assert torch.tensor(model.ranks.gather(svi.step())).isfinite().all()


def check_fit_recovers(model, rank):
    """Rank 1 fails three times, after the third step."""
    broken = []

    def factorise(matrix, real=torch.linalg.cholesky_ex, **options):
        if broken and matrix.size(-1) < 5:
            raise broken.pop()
        return real(matrix, **options)

    def arm(step, loss):
        if step == 3 and rank == 1:
            broken.extend(torch.linalg.LinAlgError("Not positive-definite.") for _ in range(3))

    with (
        mock.patch.object(torch.linalg, "cholesky_ex", factorise),
        pytest.warns(sgp.FitWarning, match=r"undid \d trial"),
    ):
        losses = sgp.fit(model, max_steps=6, callback=arm).losses
    assert model.ranks.gather(losses) == [losses] * 2
    assert len(losses) == 6 and losses[-1] < losses[2]
    check_in_step(model)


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

    options = {"checkpoint": Path(folder) / "fit.pt", "checkpoint_every": 6, "resume": True}
    if dies:
        with pytest.raises(RuntimeError, match="gloo"):
            fit(callback=watch, **options)
        return
    losses = fit(callback=watch, **options)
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
    elif task == "fail":
        check_failures(rank, size)
    else:
        fit_with_checkpoint(rank, size, folder, *arguments)
    # A group that outlives this call keeps its threads, which can abort the process as it exits.
    group = weakref.ref(distributed.group.WORLD)
    distributed.destroy_process_group()
    gc.collect()
    assert group() is None


def launch(task, size, folder, *arguments):
    loopback = {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    calls = (
        "from tests.models.test_distributed import worker; "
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


def test_a_failure_on_one_rank_is_a_failure_on_all(tmp_path):
    codes, errors = launch("fail", 2, tmp_path)
    assert codes == [0, 0], "\n".join(errors)


def test_a_dead_rank_stops_the_others_and_training_resumes(tmp_path):
    codes, errors = launch("fit", 2, tmp_path, True)
    assert codes == [0, 7], "\n".join(errors)
    codes, errors = launch("fit", 2, tmp_path, False)
    assert codes == [0, 0], "\n".join(errors)


def test_distribute_needs_a_process_group():
    with pytest.raises(RuntimeError, match="init_process_group"):
        sgp.distribute(regression())
