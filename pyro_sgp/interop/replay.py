"""Runs a model again at each draw of a sampler or a guide, and records its sample statements."""

import math
from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import torch
from pyro import poutine
from pyro.infer import MCMC
from pyro.poutine.messenger import Messenger
from torch import Tensor

from ..inference.result import Inference
from ..losses.traces import sample_statements
from ..models.handlers import FromPosterior
from ..models.outputs import Fitted, IndependentGPs
from ..models.placement import BoundModel
from ..models.regression import SparseGPRegression
from ..models.variational import VariationalSparseGP
from ..runtime.randomness import random_state
from ..runtime.sites import Statement

#: The models and guides that take a batch of u, and in which only f and y depend on it.
_BATCHED = [(x.model, x.guide) for x in (SparseGPRegression, VariationalSparseGP)]


class Run(NamedTuple):
    """One run of a model.

    If it stands for several draws, our distributions of u, f and y given u have those as their
    batch. All other statements are the same in each draw.
    """

    statements: dict[str, Statement]
    draws: int = 1


def runs_of(
    source: object, args: tuple, kwargs: dict, num_samples: int
) -> tuple[Iterator[Run], tuple[int, int], dict]:
    """The runs, which are made when read; ``(chains, draws)``; and the sampler's statistics."""
    if isinstance(source, MCMC):
        if getattr(source.kernel, "model", None) is None:
            raise ValueError("to_arviz needs the MCMC kernel's model, not only its potential_fn.")
        if source._samples is None:
            raise ValueError("Call mcmc.run() before to_arviz.")
        samples = source.get_samples()
        shape = (source.num_chains, source.num_samples)
        run = BoundModel.of(source.kernel.model, args or source._args, kwargs or source._kwargs)
        diverging = np.zeros(shape, dtype=bool)
        for chain, report in enumerate(source._diagnostics):
            diverging[chain, (report or {}).get("divergences", [])] = True
        draws = ({name: x[i] for name, x in samples.items()} for i in range(diverging.size))
        runs = (Run(_statements_given(run, draw)) for draw in draws)
        return runs, shape, {"diverging": diverging}
    if isinstance(source, Inference):
        if args or kwargs:
            raise ValueError(
                "Expected no arguments for the model, since the result of infer has them."
            )
        diverged = source.diverging
        stats = {} if diverged is None else {"diverging": diverged.cpu().numpy()[None]}
        length = -(-source.num_samples // source.num_chains)  # The last chain may be incomplete.
        shape = source.num_samples // length, length
        return map(Run, islice(source.traces(), math.prod(shape))), shape, stats
    if isinstance(source, IndependentGPs):
        runs = (
            _of_output(output, run)
            for output, part in zip(source.names or range(len(source)), source.models, strict=True)
            for run in _guided_runs(part.model, part.guide, args, kwargs, num_samples)
        )
        return runs, (1, num_samples), {}
    model, guide = getattr(source, "model", None), getattr(source, "guide", None)
    if not (callable(model) and callable(guide)):
        raise TypeError(
            f"Expected an MCMC, an SVI or a model with a guide, but got {type(source).__name__}."
        )
    return _guided_runs(model, guide, args, kwargs, num_samples), (1, num_samples), {}


def _of_output(output: object, run: Run) -> Run:
    named = {f"{output}.{name}": statement for name, statement in run.statements.items()}
    return Run({name: {**x, "name": name} for name, x in named.items()}, run.draws)


def _guided_runs(model: Any, guide: Any, args: tuple, kwargs: dict, count: int) -> Iterator[Run]:
    """One run for all draws if they share their parameters, and otherwise one for each."""

    def replayed(guide: Callable[..., object]) -> dict[str, Statement]:
        drawn = poutine.trace(FromPosterior()(guide)).get_trace(*args, **kwargs)
        trace = poutine.trace(poutine.replay(model, trace=drawn)).get_trace(*args, **kwargs)
        statements = sample_statements(trace)
        unguided = (x for name, x in statements.items() if name not in drawn)
        _refuse_enumerated(x for x in unguided if x["infer"].get("enumerate"))
        _refuse_subsampling(statements.values())
        return statements

    if count > 1 and tuple(getattr(x, "__func__", None) for x in (model, guide)) in _BATCHED:
        gp = guide.__self__
        # A run that draws neither u nor f uses random numbers only if something else varies, be it
        # a hyperparameter, a latent input or a network with dropout.
        before = random_state(gp.device)
        replayed(_AtMeans(gp)(guide))
        if all(map(torch.equal, before, random_state(gp.device))):
            yield Run(_AsBatch(gp, count)(replayed)(guide), count)
            return
    yield from (Run(replayed(guide)) for _ in range(count))


class _AtMeans(Messenger):
    """Gives a GP's u and f the means of their guides, in place of draws."""

    def __init__(self, gp: Fitted) -> None:
        self.gp = gp

    def _pyro_sample(self, msg: Statement) -> None:
        if msg["name"] in map(self.gp.statement_name, "uf"):
            msg["value"] = msg["fn"].mean


class _AsBatch(Messenger):
    """Gives a GP's u a batch of this size, which f and y then inherit."""

    def __init__(self, gp: Fitted, size: int) -> None:
        self.gp, self.size = gp, size

    def _pyro_sample(self, msg: Statement) -> None:
        if msg["name"] == self.gp.statement_name("u"):
            msg["fn"] = msg["fn"].expand([self.size])


def _statements_given(
    model: Callable[[], object], values: dict[str, Tensor]
) -> dict[str, Statement]:
    """Run the model with its latent values set to one MCMC draw, and return its statements."""
    statements = sample_statements(poutine.trace(poutine.condition(model, data=values)).get_trace())
    _refuse_enumerated(x for x in statements.values() if x["fn"].has_enumerate_support)
    if missing := [name for name, statement in statements.items() if not statement["is_observed"]]:
        raise ValueError(
            f"The MCMC kept no draws of {missing}, so the model cannot be run at the others. Run "
            "it without save_params, and sample or condition every latent site."
        )
    return {
        name: {**statement, "is_observed": statement["is_observed"] and name not in values}
        for name, statement in statements.items()
    }


def _refuse_enumerated(statements: Iterable[Statement]) -> None:
    if names := [statement["name"] for statement in statements if not statement["is_observed"]]:
        raise ValueError(
            f"The discrete sites {names} were summed out by enumeration, so there are no draws of "
            "them, and no log-likelihood for each point. Sum them out in the model, as "
            "MixtureSameFamily does, and run the inference again."
        )


def _refuse_subsampling(statements: Iterable[Statement]) -> None:
    for statement in statements:
        for frame in statement["cond_indep_stack"]:
            if frame.full_size not in (None, frame.size):
                raise ValueError(
                    f"The plate {frame.name!r} subsamples, so each draw would be of other points. "
                    "Call to_arviz with arguments under which the model sees all its data."
                )
