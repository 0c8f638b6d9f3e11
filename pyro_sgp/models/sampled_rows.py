"""The rows and blocks that the sampled residual of a ``LatentGP`` belongs to."""

import warnings
from collections import Counter
from dataclasses import dataclass

import torch
from pyro.contrib.gp.kernels import Kernel
from pyro.contrib.gp.likelihoods import Likelihood
from torch import Tensor, nn

from ..approximations import Approximation
from ..geometry.neighbors import inverse_lengthscales
from ..geometry.partition import Partition
from ..guide.process import GPAtInputs
from ..numerics.cholesky import residual_cholesky
from ..numerics.linalg import block_product
from ..prediction.by_block import BlockPosterior
from ..prior.block_prior import RESIDUAL_FLOOR
from ..prior.independence import independence_of
from ..prior.inducing import InducingPrior
from ..prior.mean import prior_mean
from ..runtime.devices import has_values, precise
from .blocking import BlockState

#: The name of the residual's statement is that of f, followed by this.
RESIDUAL = "_residual"
_MOST_FITS, _MOST_DRAWS = 32, 2**19


@dataclass(frozen=True, eq=False)
class SampledRows:
    """Turns draws of u and of the residual ε into values of f, here or at new inputs.

    The blocks depend on the inputs alone, so that a draw means the same in every chain and process.
    """

    X: Tensor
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
        if noise.size(-1) != len(self.X):
            raise ValueError(
                f"The draws of {name!r} are for {noise.size(-1)} rows, but the GP was last fitted "
                f"to {len(self.X)}, or not at all. Make a new GP and wrapper, and call the wrapper "
                "once with the arguments that gave these draws."
            )

    def values(self, process: GPAtInputs, u: Tensor, noise: Tensor) -> Tensor:
        """f at the inputs of ``process``. If they are not these rows, that is a further draw."""
        X, rows = process.X, self
        assert X is not None
        if not self.describes(X):
            if not self.latent:
                return self.posterior(process, u, noise, None).draw(X).to(process.dtype)
            # Where the rows lay in this draw is not known, so only u can inform the new points.
            rows = SampledRows(X, Partition.balanced(len(X), self.partition.largest), True)
            noise = u.new_empty(*u.shape[:-1], len(X)).normal_()
        f = rows._about_the_mean(process, _inducing(process), X, u, noise)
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
            self._about_the_mean(process, inducing, X, u, noise),
            _floor(process, inducing),
            mean_function=process.mean_function,
            likelihood=likelihood,
            scaling=process.scaling,
            like=X.new_empty(0, *X.shape[1:], dtype=process.dtype),
            X=process.scaling.inputs(X, torch.float64),
            neighbors=self.partition.largest,
            blocks=self.partition.labels().to(X.device),
        )

    def _about_the_mean(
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


class DrawLog:
    """Remembers the rows at which each value of the residual was seen.

    A draw of the residual means something only at its own rows, and does not name them. One GP may
    be fitted to several sets of rows, as in cross-validation.
    """

    def __init__(self) -> None:
        self._rows: dict[tuple[float, ...], SampledRows] = {}
        self._fits: list[SampledRows] = []

    def note(self, noise: Tensor, rows: SampledRows) -> None:
        if not any(rows is fit for fit in self._fits):
            self._fits = [*self._fits[-_MOST_FITS:], rows]
        for key in _keys(noise):
            self._rows[key] = rows
        if len(self._rows) > _MOST_DRAWS:
            self._rows = dict(list(self._rows.items())[_MOST_DRAWS // 2 :])

    def rows_of(self, noise: Tensor, last: SampledRows, remedy: str | None) -> SampledRows:
        """The rows of these draws; or the ``last`` ones, with a warning if that is a guess."""
        if votes := Counter(self._rows[key] for key in _keys(noise) if key in self._rows):
            return votes.most_common(1)[0][0]
        alike = (fit for fit in self._fits if len(fit.X) == noise.size(-1))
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
