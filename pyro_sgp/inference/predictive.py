"""Runs a model at each draw of a posterior, on its data or at new arguments."""

from collections.abc import Callable, Collection

import torch
from pyro import poutine
from torch import Tensor

from ..models.placement import BoundModel
from ..runtime.notices import Progress
from ..runtime.settings import chunk_rows, sized_for
from ..svi.traces import sample_sites
from ..tracing.reruns import Message, without_vmap_warnings
from ..tracing.sampling import SampleEach
from .draws import Draws, Group, groups
from .marginal.draws import FieldDraws, GivenDraws, NewInputs, missing_mean
from .marginal.fields import GPField
from .new_rows import NewRows
from .target import Target

#: The sample sites of one run, by name.
Trace = dict[str, Message]
#: The factors of Kuu are kept between calls if they have at most this many numbers in all.
_MAX_CACHED = 2**24


class Predictive:
    """Like Pyro's ``Predictive``, but it extends the fields to new inputs, many draws at a time.

    Use it inside :meth:`Target.isolated`.
    """

    def __init__(self, target: Target, draws: Draws) -> None:
        self.target, self.draws, self.latent = target, draws, dict(draws.latent)
        self.by_row: Collection[str] = ()  #: the sample sites with an entry for each observation
        self._new_inputs = {name: NewInputs() for name in draws.fields}
        self._cached_groups: dict[int, list[tuple[Group, dict[str, FieldDraws]]]] = {}

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "_cached_groups": {}}

    def first_trace(self) -> Trace:
        """The model on its data, at the first draw."""
        index = self.draws.counts.new_zeros(1, 1)
        given = GivenDraws(self.draws.latent, self._new_inputs)
        given.use(self.draws.stacked(self.target, index[0]), index)
        return _trace(given, self.target.model, index[0, 0], index[0, 0])

    def traces(self) -> list[Trace]:
        """The model on its data, at every draw."""
        traces, given = {}, GivenDraws(self.latent, self._new_inputs)
        for group, fields in self._groups():
            given.use(fields, group.draws)
            for place in group.real.nonzero():
                traces[int(group.draws[tuple(place)])] = _trace(given, self.target.model, *place)
        return [traces[draw] for draw in range(len(traces))]

    def collect(
        self, model: BoundModel, select: Callable[[Trace], dict[str, Tensor]], bar: Progress
    ) -> dict[str, Tensor]:
        """Stack what ``select`` takes from the trace at each draw. It uses ``vmap`` if it can."""
        given, count = GivenDraws(self.latent, self._new_inputs), int(self.draws.counts.sum())
        new_rows = NewRows(self.target.latent_sites, self.by_row, self.target.model, model)
        values, filled = (
            dict[str, Tensor](),
            dict[str, Tensor](),
        )  # A site may be in some runs only.

        def run(*place: Tensor) -> dict[str, Tensor]:
            with SampleEach(), new_rows:
                return select(_trace(given, model, *place))

        def store(draws: Tensor, selected: dict[str, Tensor]) -> None:
            for name, x in selected.items():
                if name not in values:
                    values[name] = x.new_empty(count, *x.shape[draws.dim() :])
                    filled[name] = draws.new_zeros(count, dtype=torch.bool)
                values[name][draws], filled[name][draws] = x, True

        vectorised, size = self.target.vectorised, 0
        bar.stage("draws", 1.0, len(self._groups()))
        for group, fields in self._groups():
            given.use(fields, group.draws)
            places = group.real.nonzero()
            if not size:  # This run shows the GPs' inputs, and how much a run holds.
                size = chunk_rows(sum(x.numel() for x in run(*places[0]).values()), places.device)
            given.draw_ahead()
            for chunk in places.split(size):
                if vectorised and (selected := _try_vmap(run, chunk)) is not None:
                    store(group.draws[chunk.unbind(1)], selected)
                    continue
                vectorised = False
                for place in chunk:
                    store(group.draws[tuple(place)], run(*place))
            self._free_factors(fields)
            bar.step()
        return {name: x if filled[name].all() else x[filled[name]] for name, x in values.items()}

    def at(self, name: str, X: Tensor, num_thetas: int) -> tuple[Tensor, Tensor]:
        """One GP at encoded inputs, for the draws of about ``num_thetas`` values of θ.

        :returns: The indices of those draws, and f of shape ``(draws, C, n)``.
        """
        indices, parts = [], []
        for group, fields in self._groups(max(len(self.draws.thetas) // num_thetas, 1)):
            f = self._new_inputs[name].draw(fields[name], group.draws, X)
            means = torch.stack([missing_mean(fields[name].gp, k, X) for k in range(len(f))])
            indices.append(group.draws[group.real])
            parts.append((f + means[:, None])[group.real])
            self._free_factors(fields)
        return torch.cat(indices), torch.cat(parts)

    def centres(self, name: str) -> Tensor:
        """The mean of a GP over the rows that the model gave it, shape ``(draws, C, 1)``."""
        rows = self.target.first_run(self.draws.thetas[0]).places[name]
        return self.draws.fields[name].f[..., rows].mean(-1, keepdim=True)

    def rows_read(self, site: str) -> dict[str, Tensor]:
        """For each GP, the row that each term of a sample site reads, or −1; if that is known."""
        known, fields = self.target.marginal.dependence, self.draws.fields
        if known is None or site not in known.sizes or self.target.marginal.traced.coupled:
            return {}
        position, sizes = list(known.sizes).index(site), list(known.sizes.values())
        rows = {name: x.split(sizes)[position] for name, x in zip(fields, known.rows, strict=True)}
        gps = [name for name, x in fields.items() if isinstance(x.field, GPField)]
        return {name: rows[name] for name in gps if rows[name].max() >= 0}

    def _groups(self, stride: int = 1) -> list[tuple[Group, dict[str, FieldDraws]]]:
        """The groups of ``thetas[::stride]``, each with its stacked fields."""
        if stride not in self._cached_groups:
            counts, size = self.draws.counts, 1
            if self.target.vectorised:
                gps = [x for x in self.draws.fields.values() if isinstance(x.field, GPField)]
                widths = (max(x.v.size(-1), _largest_block(x)) ** 2 for x in gps)
                size = chunk_rows(max(self.target.num_terms // 8, 0, *widths), counts.device)
            self._cached_groups[stride] = [
                (group, self.draws.stacked(self.target, group.members))
                for group in groups(counts, size, 1, stride)
            ]
        return self._cached_groups[stride]

    def _free_factors(self, fields: dict[str, FieldDraws]) -> None:
        for field, _, v, _ in fields.values():
            if len(self.draws.thetas) * v.size(-1) ** 2 > sized_for(v.device, _MAX_CACHED):
                vars(field).pop("conditional", None)


def _trace(given: GivenDraws, model: BoundModel, *place: Tensor) -> Trace:
    given.place = place
    with poutine.trace() as tracer:
        given(model)()
    return sample_sites(tracer.trace)


def _try_vmap(run: Callable[..., dict[str, Tensor]], places: Tensor) -> dict[str, Tensor] | None:
    try:
        with without_vmap_warnings():
            return torch.vmap(run, randomness="different")(*places.mT)
    except Exception:  # Whatever it is, a loop can do what vmap cannot, or raises it again.
        return None


def _largest_block(draws: FieldDraws) -> int:
    return 1 if draws.blocks is None else int(draws.blocks[0].unique(return_counts=True)[1].max())
