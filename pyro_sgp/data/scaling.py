"""Converts between the user's units and the standardised units of a model's parameters."""

import json
import math
import warnings
from collections.abc import Callable, Mapping
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..runtime.devices import precise
from ..runtime.settings import sized_for
from .encoding import MIN_INTERCEPT_LEVELS, ColumnType, encode
from .inputs import (
    ROWS_PER_CHUNK,
    Data,
    as_float,
    as_tensor,
    check_positive,
    check_values,
    targets_last,
)
from .intercepts import Intercepts
from .labels import Label, read_labels
from .tables import Table, read_table, table_of_numbers
from .text import parse

#: What a known noise of zero becomes, for standardised targets. Much less is lost in rounding.
EXACT_NOISE = 1e-10
_FIELDS = (
    *("x_loc", "x_scale", "y_loc", "y_scale", "f_loc", "f_scale"),
    *("names", "encoding", "transposed", "labels", "raw_mean", "exposure", "y_plain", "y_floor"),
    *(f"id_{name}" for name in Intercepts._fields),
)


class Scaling(nn.Module):
    """Everything that training learned about the form and the units of the data.

    It encodes tables (``read_inputs``, ``read_targets``), standardises them (``inputs``,
    ``targets``) and maps results back (``restore_*``). Standardising happens on the fly, so the
    data are never copied. Every buffer is optional: without any it is the identity, and adds no
    key to a ``state_dict``.
    """

    x_loc: Tensor | None
    x_scale: Tensor | None
    y_loc: Tensor | None
    y_scale: Tensor | None
    #: If ``y_loc`` and ``y_scale`` leave outliers out: the mean and deviation of all rows.
    y_plain: Tensor | None
    #: Present if the logarithm of y is what is standardised. A later y ≤ 0 counts as below this.
    y_floor: Tensor | None
    names: Tensor | None  #: the columns of a data frame, as JSON bytes
    encoding: Tensor | None  #: their types, the outputs' names and the labels, as JSON bytes
    labels: Tensor | None  #: the label of each class, if those are numbers other than 0, 1, ...
    raw_mean: Tensor | None  #: present if the mean function works in the user's units
    exposure: Tensor | None  #: the position of the input that multiplies the rate of counts
    transposed: Tensor | None  #: present if targets come as a table, one row per point
    #: Where targets cannot be standardised, as counts cannot, ``fit`` gives f the prior mean
    #: ``f_loc``, and the likelihood receives ``f_scale`` times f. Shape ``latent_shape + (1,)``.
    f_loc: Tensor | None
    f_scale: Tensor | None

    def __init__(self) -> None:
        super().__init__()
        self._buffers.update(dict.fromkeys(_FIELDS))

    def __getattr__(self, name: str) -> Any:
        # Files from earlier releases lack the fields that were added since.
        return self._buffers.get(name) if name in _FIELDS else super().__getattr__(name)

    def describe(
        self,
        names: list[str] | None,
        types: list[ColumnType] | None,
        outputs: list[str] | None,
        labels: list[Label] | None,
        written: list[tuple[str, str]] | None = None,
    ) -> None:
        """Record the inputs' names and types, the outputs' names, and the classes' labels.

        :param written: For targets that came as text, each column's convention and unit.
        """
        assert self.x_loc is not None
        device = self.x_loc.device
        types = None if all(kind == ColumnType() for kind in types or ()) else types
        given = {"types": types, "outputs": outputs, "labels": labels, "written": written}
        content = {key: value for key, value in given.items() if value}
        for field, value in (("names", names), ("encoding", content)):
            if value:
                text = list(json.dumps(value).encode())
                self._buffers[field] = torch.tensor(text, dtype=torch.uint8, device=device)
        if labels and not isinstance(labels[0], str | bool):
            self.labels = torch.from_numpy(np.array(labels)).to(device)

    def use_exposure(self, column: str | int, X: Tensor) -> None:
        """Add the logarithm of this input to the prior mean of f, and hide it from the kernel."""
        assert self.x_scale is not None
        position = self.position(column, "exposure")
        self.exposure = torch.tensor(position, device=X.device)
        self.x_scale.view(-1)[position] = math.inf
        check_positive(self.exposure_of(X), "the exposure")

    def exposure_of(self, X: Tensor) -> Tensor:
        """The exposure of each row of encoded inputs, shape ``(N,)``."""
        assert self.exposure is not None
        return X.flatten(1)[:, self.exposure] if X.dim() > 1 else X

    def with_fields(self, **fields: Tensor | None) -> "Scaling":
        """A copy in which these fields have other values."""
        other = Scaling()
        other._buffers.update(self._buffers | fields)
        return other

    @property
    def intercepts(self) -> Intercepts | None:
        """The random intercepts, which are part of the prior mean."""
        fields: list[Any] = [self._buffers.get(f"id_{name}") for name in Intercepts._fields]
        return None if fields[0] is None else Intercepts(*fields)

    def with_intercepts(self, intercepts: Intercepts) -> "Scaling":
        """A copy that holds these random intercepts."""
        return self.with_fields(**{f"id_{name}": x for name, x in intercepts._asdict().items()})

    def intercept_spans(self) -> list[tuple[int, int]]:
        """The spans of the columns that have enough levels for random intercepts."""
        return [
            span
            for column, span in zip(self.types(), self.spans(), strict=True)
            if column.kind == "id" or len(column.levels or ()) >= MIN_INTERCEPT_LEVELS
        ]

    def spans(self, width: int | None = None) -> list[tuple[int, int]]:
        """Where each of the user's columns begins and ends among the encoded inputs."""
        return list(pairwise(accumulate((x.width for x in self.types(width)), initial=0)))

    def titles(self, width: int | None = None) -> list[str]:
        """The name or the number of each of the user's columns."""
        return self.column_names() or [f"column {i}" for i in range(len(self.types(width)))]

    def column_names(self) -> list[str] | None:
        """The training frame's columns, if the inputs came as one."""
        return _parse(self.names)

    def column_types(self) -> list[ColumnType] | None:
        """The type of each of the training table's columns, unless all were numbers."""
        return [ColumnType(*x) for x in self._recorded("types") or ()] or None

    def input_names(self, width: int | None = None) -> list[str]:
        """A name for each column of the encoded inputs, whose ``width`` a bare model must give."""
        pairs = zip(self.titles(width), self.types(width), strict=True)
        return [title + ending for title, column in pairs for ending, _ in column.parts()]

    def input_kinds(self, width: int | None = None) -> list[str]:
        """The kind of each encoded column: as in :meth:`ColumnType.parts`, or ``"exposure"``."""
        kinds = [kind for column in self.types(width) for _, kind in column.parts()]
        if self.exposure is not None:
            kinds[int(self.exposure)] = "exposure"
        return kinds

    def position(self, column: str | int, argument: str) -> int:
        """Where one of the user's columns, given by name or number, lies in the encoded inputs."""
        types = self.types()
        index = find_column(column, self.column_names(), types, argument)
        if types[index].width > 1:
            raise ValueError(
                f"Expected a plain quantity for {argument}, but {column!r} holds "
                f"{types[index].in_words()}."
            )
        return self.spans()[index][0]

    def types(self, width: int | None = None) -> list[ColumnType]:
        """The type of each of the user's columns, whose ``width`` a bare model must give."""
        width = width if self.x_loc is None else self.x_loc.numel()
        return self.column_types() or [ColumnType()] * (width or 0)

    def _recorded(self, key: str) -> Any:
        return (_parse(self.encoding) or {}).get(key)

    def read_inputs(
        self, X: Data | Table, name: str, dtype: torch.dtype, new_gaps: bool = False
    ) -> Tensor:
        """The user's inputs as a float tensor: encoded, but still in the user's units.

        A tensor or an array of numbers counts as encoded already, if it has that many columns.

        :param new_gaps: See :func:`encode`.
        """
        table = None if isinstance(X, Tensor) else read_table(X, name, self.column_names())
        dtype = dtype if self.x_loc is None else self.x_loc.dtype
        if table is not None:
            X = encode(table, self.column_types(), name, new_gaps)
        elif self.encoding is not None:
            X = self._encode_numbers(X, name, new_gaps)
        X = as_float(as_tensor(X, name), dtype)
        if self.exposure is not None and X.shape[1:].numel() == len(self.input_names()):
            check_positive(self.exposure_of(X), "the exposure")
        return X

    def _encode_numbers(self, given: Data | Table, name: str, new_gaps: bool) -> Tensor:
        """Encode a tensor or an array that has the user's own columns."""
        assert self.x_loc is not None
        X, types = as_tensor(given, name), self.types()
        encoded = X.shape[1:] == self.x_loc.shape
        if encoded or X.dim() not in (1, 2) or X.shape[1:].numel() != len(types):
            return X
        if any(column.levels for column in types):
            return encode(table_of_numbers(X, name), types, name, new_gaps).to(X.device)
        pairs = zip(types, as_float(X).reshape(len(X), len(types)).unbind(1), strict=True)
        return torch.stack(
            [part for column, values in pairs for part in column.expanded(values)], 1
        )

    def read_targets(self, y: Data, name: str, single: bool = False) -> Tensor:
        """The user's targets as a tensor. A frame's columns are taken by their names in training.

        :param single: Whether the model has one output, so that it cannot take a wider frame.
        """
        table = None if isinstance(y, Tensor) else read_table(y, name, self._recorded("outputs"))
        if single and table is not None and table.names and len(table.names) > 1:
            raise ValueError(
                f"Expected one column as {name}, but got {table.names}, and the training targets "
                "had no name to choose by. Pass that column alone."
            )
        y = read_labels(self.as_written(table) or y, self._recorded("labels"), name)
        if self.y_floor is not None and (y <= 0).any():
            warnings.warn(
                f"The model is for the logarithm of y, but {name} has {y.min().item():.4g}. Such "
                f"values count as {self.y_floor.item():.4g} or less. If they are not rare, fit "
                "again with transform=None.",
                stacklevel=4,
            )
        return y

    def as_written(self, targets: Table | None) -> Table | None:
        """Parse text in the targets by the conventions and units of the training targets."""
        written = self._recorded("written") or ()
        if targets is None or len(written) != len(targets.columns):
            return targets
        pairs = zip(targets.columns, written, strict=True)
        return targets._replace(columns=[parse(column, "number", *form) for column, form in pairs])

    def classes(self, y: Tensor, name: str = "y") -> Tensor:
        """Class numbers in place of any other numbers that serve as labels."""
        if (labels := self.labels) is None:
            return y
        allowed = f"the labels {labels.tolist()}"
        check_values(y, name, allowed, lambda x: (x[..., None] == labels).any(-1), dim=-1)
        return self.targets(y, torch.int64)

    def restore_labels(self, classes: Tensor) -> Tensor | np.ndarray:
        """Class numbers as the user's labels: a tensor, or an array if those are text."""
        if self.labels is not None:
            return self.labels[classes]
        if (labels := self._recorded("labels")) is None:
            return classes
        if labels[0] is False:
            return classes.bool()
        return np.array(labels, object)[classes.cpu().numpy()]

    def restore_targets(self, y: Tensor) -> Tensor:
        """The inverse of :meth:`targets`."""
        if self.labels is not None:
            return self.labels[y.long()]
        return self.restore_loc(y) if self.y_floor is None else self.restore_loc(y).exp()

    def mean_inputs(self, X: Tensor, dtype: torch.dtype) -> Tensor:
        """What a mean function receives: the user's own numbers, or standardised ones."""
        if self.raw_mean is None:
            return self.inputs(X, dtype)
        return X.to(torch.promote_types(X.dtype, dtype))

    def arrange_targets(self, y: Tensor, rows: int) -> Tensor:
        """``y`` with shape ``(..., rows)``. A square ``y`` is read like the training targets."""
        return targets_last(y, rows, by_row=self.transposed is not None)

    def inputs(self, X: Tensor, dtype: torch.dtype) -> Tensor:
        """Standardised inputs, ``(X − x_loc) / x_scale``."""
        return _standardise(X, self.x_loc, self.x_scale).to(dtype)

    def targets(self, y: Tensor, dtype: torch.dtype) -> Tensor:
        """Standardised targets, ``(y − y_loc) / y_scale``; for labels, class numbers."""
        if self.labels is not None:
            return torch.searchsorted(self.labels, y.to(self.labels.dtype).contiguous()).to(dtype)
        if (floor := self.y_floor) is not None:
            y = torch.where(y > 0, y.to(floor), floor**2 / (floor - y)).log()
        return _standardise(y, self.y_loc, self.y_scale).to(dtype)

    def restore_inputs(self, X: Tensor) -> Tensor:
        """Inputs, such as ``model.Xu``, in the user's units."""
        scale = None if self.x_scale is None else self.x_scale.nan_to_num(posinf=0)
        return _restore(X, self.x_loc, scale)

    def restore_loc(self, loc: Tensor) -> Tensor:
        """A standardised mean of y or log y, shape ``(..., N)``, in the user's units."""
        return _restore(loc, self.y_loc, self.y_scale)

    def restore_var(self, var: Tensor, full_cov: bool = False) -> Tensor:
        """A standardised variance of y, or covariance if ``full_cov``, in the user's units."""
        if self.y_scale is None:
            return var
        return var * (self.y_scale[..., None] if full_cov else self.y_scale).square()

    def restore_f(self, f: Tensor) -> Tensor:
        """Values of f in the user's units."""
        return self.restore_loc(f if self.f_scale is None else f * self.f_scale)

    def restore_f_var(self, var: Tensor, full_cov: bool = False) -> Tensor:
        """A variance of f, or covariance if ``full_cov``, in the user's units."""
        if self.f_scale is not None:
            var = var * (self.f_scale[..., None] if full_cov else self.f_scale).square()
        return self.restore_var(var, full_cov)

    def log_jacobian(self, y: Tensor | None = None) -> Tensor | float:
        """Added to a standardised log density, per point, to put it in the user's units.

        :param y: The targets in those units. Without them, the units of a log scale are its own.
        """
        linear = 0.0 if self.y_scale is None else -self.y_scale.log()
        if (floor := self.y_floor) is None or y is None:
            return linear
        return linear - torch.where(y > 0, y.to(floor), floor - y).log()

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> "Scaling":
        # Follow the device but not the dtype: float32 cannot hold an offset near 1e9.
        for name, value in self._buffers.items():
            if value is not None:
                device = fn(value.new_empty(0, dtype=torch.float32)).device
                dtype = torch.float64 if value.is_floating_point() else value.dtype
                self._buffers[name] = value.to(device, dtype)
        return self

    @classmethod
    def saved_in(cls, state: Mapping[str, Tensor], prefix: str) -> "Scaling":
        """The scaling in a state dict, whose keys for it begin with ``prefix``."""
        scaling = cls()
        scaling._buffers.update({field: state.get(prefix + field) for field in _FIELDS})
        return scaling

    def _load_from_state_dict(self, state: dict[str, Tensor], prefix: str, *args: Any) -> None:
        # The saved parameters mean something only under the saved scaling, or under none.
        parent = prefix.removesuffix("scaling.")
        if parent + "Xu" in state or any(prefix + field in state for field in _FIELDS):
            for field in _FIELDS:
                saved = state.get(prefix + field)
                self._buffers[field] = saved if saved is None else saved.clone()
        super()._load_from_state_dict(state, prefix, *args)


def find_column(
    column: str | int, names: list[str] | None, types: list[ColumnType], argument: str
) -> int:
    """The number of a quantity that an argument gives by name or number."""
    names = names or []
    index = names.index(column) if isinstance(column, str) and column in names else column
    if not isinstance(index, int) or not -len(types) <= index < len(types):
        given = repr(column) if isinstance(column, str | int) else type(column).__name__
        raise ValueError(
            f"Expected {argument} to name a column of X, among {names or range(len(types))}, "
            f"but got {given}."
        )
    if types[index].levels is not None:
        raise ValueError(f"Expected a quantity for {argument}, but {column!r} is a category.")
    return index


def _parse(text: Tensor | None) -> Any:
    return None if text is None else json.loads(bytes(text.tolist()))


def _standardise(value: Tensor, loc: Tensor | None, scale: Tensor | None) -> Tensor:
    return value if loc is None or scale is None else (value.to(loc.dtype) - loc) / scale


def _restore(value: Tensor, loc: Tensor | None, scale: Tensor | None) -> Tensor:
    return value if loc is None or scale is None else value.to(loc.dtype) * scale + loc


def moments(rows: Tensor) -> tuple[Tensor, Tensor]:
    """Mean and standard deviation over the first dimension. A constant gets scale 1."""
    chunks, origin = (
        rows.detach().split(sized_for(rows.device, ROWS_PER_CHUNK)),
        precise(rows[0].detach()),
    )
    total = torch.zeros_like(origin)
    for chunk in chunks:
        total += (precise(chunk) - origin).sum(0)
    loc = origin + total / len(rows)
    # A running sum: small results kept between large temporaries would fragment the heap.
    squares = torch.zeros_like(loc)
    for chunk in chunks:
        squares += (precise(chunk) - loc).square_().sum(0)
    scale = (squares / len(rows)).sqrt()
    varies = scale > 2 * torch.finfo(loc.dtype).eps * loc.abs()
    return loc, scale.where(varies, 1.0)
