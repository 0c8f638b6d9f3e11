"""Turns the draws of a model under :func:`noncentered` into values of f, and into posteriors.

A draw of a GP is u and a standard normal residual ε for each row. It means something only together
with those rows and their blocks, which the GP therefore remembers.
"""

import warnings
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import torch
from pyro.contrib.gp.kernels import Kernel
from pyro.contrib.gp.likelihoods import Likelihood
from torch import Tensor, nn

from ..approximations import Approximation
from ..data.inputs import Data
from ..geometry.neighbors import inverse_lengthscales
from ..geometry.partition import Partition
from ..guide.process import GPAtInputs
from ..numerics.cholesky import residual_cholesky
from ..numerics.linalg import block_product
from ..prediction.by_block import BlockPosterior
from ..prediction.mixture import MixturePosterior, single_draws
from ..prior.block_prior import RESIDUAL_FLOOR
from ..prior.independence import independence_of
from ..prior.inducing import InducingPrior
from ..prior.mean import prior_mean
from ..runtime.devices import has_values, precise
from ..runtime.snapshot import snapshot
from .base import freeze
from .blocking import BlockState
from .inducing_guide import explicit_posterior, process_at

if TYPE_CHECKING:
    from .latent import LatentGP

#: The name of the residual's sample site is that of f, followed by this.
RESIDUAL = "_residual"
#: A :class:`DrawLog` forgets its oldest draws once it has this many.
_MAX_LOGGED_DRAWS = 2**19


@dataclass(frozen=True, eq=False)
class SampledRows:
    """The rows at which a GP's residual is sampled, and their blocks.

    The blocks depend on the inputs alone, so that a draw means the same in every chain and process.
    """

    X: Tensor  #: (n, ...)
    partition: Partition
    latent: bool  #: whether the inputs are themselves inferred, and so differ between draws
    plates: tuple[int, ...] = ()  #: the sizes of the model's plates around the GP

    @classmethod
    def of(
        cls,
        X: Tensor,
        approx: Approximation,
        kernel: Kernel,
        Xu: Tensor,
        plates: tuple[int, ...] = (),
    ) -> "SampledRows":
        """These inputs, in the prior's blocks if it has any, or else in those of ``approx``."""
        if (independence := independence_of(kernel)) is not None:
            partition = independence.partition(Xu, X, approx.block_size, spread_metric(X, kernel))
        elif X.requires_grad and isinstance(approx.partition, str):
            partition = Partition.balanced(len(X), approx.block_size)
        else:
            partition = BlockState(approx, spread_metric(X, kernel)).of(X)
        return cls(X.detach().clone(), partition, X.requires_grad, plates)

    def describes(self, X: Tensor) -> bool:
        """Whether ``X`` holds these rows."""
        same_shape = X.shape == self.X.shape
        return same_shape and (self.latent or torch.equal(X, self.X.to(X)))

    def check(self, noise: Tensor, name: str) -> None:
        """Raise an error unless ``noise``, the value of the site ``name``, is for these rows."""
        if noise.size(-1) != len(self.X):
            raise ValueError(
                f"The draws of {name!r} are for {noise.size(-1)} rows, but the GP was last fitted "
                f"to {len(self.X)}, or not at all. Make a new GP and wrapper, and call the wrapper "
                "once with the arguments that gave these draws."
            )

    def values(self, process: GPAtInputs, u: Tensor, noise: Tensor) -> Tensor:
        """f at the inputs of ``process``. If they are not these rows, it is drawn given those.

        :param u: Shape ``(..., M)``.
        :param noise: The residual ε, shape ``(..., n)``.
        """
        X, rows = process.X, self
        assert X is not None
        if not self.describes(X):
            if not self.latent:
                return self.posterior(process, u, noise, None).draw(X).to(process.dtype)
            # Where the rows lay in this draw is not known, so only u can inform the new points.
            rows = SampledRows(X, Partition.balanced(len(X), self.partition.largest), True)
            noise = u.new_empty(*u.shape[:-1], len(X)).normal_()
        f = rows._centred_values(process, _inducing(process), X, u, noise)
        outputs = process.u_loc.shape[:-1]
        mean = prior_mean(process.mean_function, X, process.scaling, process.dtype, outputs)
        return (f if mean is None else f + mean).to(process.dtype)

    def posterior(
        self, process: GPAtInputs, u: Tensor, noise: Tensor, likelihood: Likelihood | None
    ) -> BlockPosterior:
        """The predictor of f given one draw."""
        inducing, X = _inducing(process), self.X.to(u.device)
        return BlockPosterior.given(
            inducing,
            precise(u),
            self._centred_values(process, inducing, X, u, noise),
            _floor(process, inducing),
            mean_function=process.mean_function,
            likelihood=likelihood,
            scaling=process.scaling,
            like=X.new_empty(0, *X.shape[1:], dtype=process.dtype),
            X=process.scaling.inputs(X, torch.float64),
            neighbors=self.partition.largest,
            blocks=self.partition.labels().to(X.device),
        )

    def _centred_values(
        self, process: GPAtInputs, inducing: InducingPrior, X: Tensor, u: Tensor, noise: Tensor
    ) -> Tensor:
        """``a v + blkdiag(L_b) ε``, where ``L_b L_bᵀ`` is a block of the residual covariance."""
        x, conditional = process.scaling.inputs(X, torch.float64), inducing.conditional
        a, partition, parts = conditional.project(x), self.partition.to(X.device), []
        for rows, size, _ in partition.spans():
            D = conditional.residual_blocks(x[rows], a[rows], size)
            tril = residual_cholesky(D, _floor(process, inducing), process.notices)
            z = precise(noise)[..., rows].unflatten(-1, (-1, size, 1))
            parts.append(block_product(tril, z).flatten(-3))
        return precise(u) @ a.mT + partition.restore(torch.cat(parts, -1))


def spread_metric(X: Tensor, kernel: Kernel) -> Tensor:
    """Weights that give each column which the kernel reads the same spread."""
    flat = X.detach().reshape(len(X), -1)
    read = inverse_lengthscales(kernel, flat.size(1))
    metric = flat.double().std(0, correction=0).cpu().reciprocal().nan_to_num(0, 0, 0)
    return metric if read is None else metric * (read > 0)


def posterior_given_draws(
    gp: "LatentGP", samples: Mapping[str, Tensor], X: Data | None, likelihood: Likelihood | None
) -> MixturePosterior:
    """The mixture of each draw's predictor; see :meth:`LatentGP.posterior`."""
    u_name, residual, rows = f"{gp.name}.u", f"{gp.name}.f{RESIDUAL}", gp.sampled_rows
    u_shape = torch.Size([*(rows.plates if rows else ()), *gp._parameters["u_loc"].shape])
    if X is not None:
        with gp.at_centre():
            rows = SampledRows.of(gp.read_inputs(X), gp.sampled_blocks, gp.whole_kernel, gp.Xu)
    elif rows is not None and residual in samples:
        rows = gp.draw_log.rows_of(samples[residual], rows, "Pass their inputs as X=.")
    shapes = {u_name: u_shape, **gp.prior_shapes()}
    if residual in samples:
        shapes[residual] = u_shape[:-1] + samples[residual].shape[-1:]
    draws, components = single_draws(samples, shapes), []
    if rows is None:
        raise ValueError("Expected the inputs at which the draws were made. Pass them as X=.")
    for draw in draws:
        u, noise = draw.pop(u_name).to(gp.device), draw.pop(residual, None)
        with gp.at_draw(draw):
            if noise is None or rows.latent:
                posterior = explicit_posterior(gp, likelihood, rows.X, u)
            else:
                rows.check(noise, residual)
                process = process_at(gp, rows.X, None, len(rows.X), dtype=gp.dtype_at(rows.X))
                posterior = rows.posterior(process, u, noise.to(u.device), snapshot(likelihood))
            components.append(freeze(posterior))
    return MixturePosterior(components)


class DrawLog:
    """Remembers the rows at which each value of the residual was seen.

    One GP may be fitted to several sets of rows, as in cross-validation, and a draw does not say
    which of them it is for.
    """

    def __init__(self) -> None:
        self._rows: dict[tuple[float, ...], SampledRows] = {}

    def note(self, noise: Tensor, rows: SampledRows) -> None:
        """Record that draws of shape ``(..., n)`` are for these rows."""
        self._rows.update(dict.fromkeys(_keys(noise), rows))
        if len(self._rows) > _MAX_LOGGED_DRAWS:
            self._rows = dict(list(self._rows.items())[_MAX_LOGGED_DRAWS // 2 :])

    def rows_of(self, noise: Tensor, last: SampledRows, remedy: str | None) -> SampledRows:
        """The rows of these draws; or the ``last`` ones, with a warning if that is a guess."""
        if votes := Counter(self._rows[key] for key in _keys(noise) if key in self._rows):
            return votes.most_common(1)[0][0]
        alike = (fit for fit in set(self._rows.values()) if len(fit.X) == noise.size(-1))
        if remedy and not all(fit.describes(last.X) for fit in alike):
            warnings.warn(
                "The GP has been fitted to several sets of inputs, and cannot tell which these "
                f"draws are for. It takes the last. {remedy}",
                stacklevel=2,
            )
        return last


def _keys(noise: Tensor) -> list[tuple[float, ...]]:
    """A few entries of each vector of draws, which are enough to know it again."""
    if not has_values(noise):
        return []
    return list(map(tuple, noise.detach().reshape(-1, noise.size(-1))[:, :3].float().tolist()))


def _inducing(process: GPAtInputs) -> InducingPrior:
    """p(u), with no gradient for learned inducing inputs: here they would overfit, as in FITC."""
    Xu = process.Xu.detach() if isinstance(process.Xu, nn.Parameter) else process.Xu
    return InducingPrior(process.kernel, Xu, process.jitter, process.notices)


def _floor(process: GPAtInputs, inducing: InducingPrior) -> Tensor:
    """What is added to the diagonal of D, so that its factor has a finite gradient."""
    return (RESIDUAL_FLOOR * inducing.variance).clamp(min=process.jitter)
