"""The BYM2 prior for areas, as a kernel (Riebler et al., 2016)."""

import torch
from pyro.contrib.gp.kernels import Kernel
from pyro.nn import PyroParam
from torch import Tensor
from torch.distributions import constraints

from .graph import Graph

#: Blocks are computed about this many rows at a time, since distant rows share few variables.
_ROWS_PER_BATCH = 256


class BYM2(Kernel):
    """The covariance of ``f = σ (√ρ φ + √(1 − ρ) e)``, with σ² the ``variance``, ρ the ``mixing``.

    φ is the :class:`Graph`'s field, and e is standard normal in each area. The inducing variables
    are entries of the graph's v, so their own covariance is the identity.
    """

    def __init__(self, graph: Graph, variance: Tensor, mixing: Tensor) -> None:
        super().__init__(1)
        self.independence = graph
        self.variance = PyroParam(variance, constraints.positive)
        self.mixing = PyroParam(mixing, constraints.unit_interval)

    def __setattr__(self, name: str, value: object) -> None:
        if name == "mixing" and isinstance(value, float | int | Tensor) and not 0 <= value <= 1:
            raise ValueError(f"Expected a mixing between 0 and 1, but got {value}.")
        super().__setattr__(name, value)

    def forward(self, X: Tensor, Z: Tensor | None = None, diag: bool = False) -> Tensor:
        if diag:
            return self.blocks(X, 1)[..., 0, 0]
        graph, i, j = self.independence, _index(X), _index(X if Z is None else Z)
        if (j < 0).all():
            return self._scaled(graph.loadings(i, -1 - j), i[:, None], None).to(X.dtype)
        variables = graph.variables_of(min(i, j, key=len))
        structured = graph.loadings(i, variables) @ graph.loadings(j, variables).mT
        return self._scaled(structured, i[:, None], j[None]).to(X.dtype)

    def blocks(self, X: Tensor, size: int) -> Tensor:
        """The diagonal blocks of the covariance of ``X``, shape ``(n / size, size, size)``."""
        graph, index, parts = self.independence, _index(X).view(-1, size), []
        for areas in index.split(max(_ROWS_PER_BATCH // size, 1)) if size > 1 else ():
            A = graph.loadings(areas.flatten(), graph.variables_of(areas.flatten()))
            parts.append((A := A.unflatten(0, areas.shape)) @ A.mT)
        structured = torch.cat(parts) if parts else graph.variances(index[:, 0])[:, None, None]
        return self._scaled(structured, index[..., None], index[:, None]).to(X.dtype)

    def draw(self, shape: tuple[int, ...], generator: torch.Generator | None) -> Tensor:
        """Prior draws of f in every area and then of v in reverse, which inputs can index."""
        values, variables, _, owners = self.independence.basis(torch.device("cpu"))
        sizes = [len(values), len(owners)]
        noise = values.new_empty(sum(sizes), torch.Size(shape).numel()).normal_(generator=generator)
        (e, v), variance, mixing = noise.split(sizes), self.variance.cpu(), self.mixing.cpu()
        phi = torch.nn.functional.embedding_bag(variables, v, mode="sum", per_sample_weights=values)
        f = (variance * mixing).sqrt() * phi + (variance * (1 - mixing)).sqrt() * e
        return torch.cat([f, v.flip(0)]).mT.reshape(*shape, -1)

    def _scaled(self, structured: Tensor, i: Tensor, j: Tensor | None) -> Tensor:
        """From the covariance of φ or v to that of f or v. Without ``j``, all columns are of v.

        Parameters with a dimension of draws give the result that dimension first.
        """
        variance, mixing = (
            x.view(*x.shape, *[1] * structured.dim()) for x in (self.variance, self.mixing)
        )
        spread = variance.sqrt() * mixing.sqrt()
        found = spread.where(i >= 0, 1.0) * structured
        if j is None:
            return found
        return found * spread.where(j >= 0, 1.0) + variance * (1 - mixing) * ((i == j) & (i >= 0))


def _index(X: Tensor) -> Tensor:
    return X.detach().reshape(len(X)).long()
