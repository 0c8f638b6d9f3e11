"""Converts between the user's units and the standardised units of a model's parameters."""

import json
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..runtime.devices import precise
from .encoding import ColumnType, encode, encoded_names
from .inputs import PIECE, Data, as_float, as_tensor, check_positive, check_values, targets_last
from .labels import read_labels
from .tables import Column, Table, read_table

#: What a known noise of zero becomes, for standardised targets. Much less is lost in rounding.
EXACT_NOISE = 1e-10
_FIELDS = (
    *("x_loc", "x_scale", "y_loc", "y_scale", "f_loc", "f_scale"),
    *("names", "encoding", "transposed", "labels", "raw_mean", "exposure", "y_plain"),
)


class Scaling(nn.Module):
    """Standardises inputs and targets on the fly, so that the data are never copied.

    Without buffers it is the identity, and adds no key to a ``state_dict``.
    """

    x_loc: Tensor | None
    x_scale: Tensor | None
    y_loc: Tensor | None
    y_scale: Tensor | None
    #: If the units of y leave outliers out: the mean and deviation of all rows, which a param
    #: store from release 0.2 takes for granted.
    y_plain: Tensor | None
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
        labels: list[Any] | None,
    ) -> None:
        """Record the inputs' names and types, the outputs' names, and the classes' labels."""
        assert self.x_loc is not None
        device = self.x_loc.device
        types = None if all(kind == ColumnType() for kind in types or ()) else types
        given = {"types": types, "outputs": outputs, "labels": labels}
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
        assert self.exposure is not None
        return X.flatten(1)[:, self.exposure] if X.dim() > 1 else X

    def with_fields(self, **fields: Tensor | None) -> "Scaling":
        """A copy in which these fields have other values."""
        other = Scaling()
        other._buffers.update(self._buffers | fields)
        return other

    def column_names(self) -> list[str] | None:
        """The training frame's columns, if the inputs came as one."""
        return _parse(self.names)

    def column_types(self) -> list[ColumnType] | None:
        """The type of each of the training table's columns, unless all were numbers."""
        return [ColumnType(*x) for x in self._recorded("types") or ()] or None

    def input_names(self, width: int | None = None) -> list[str]:
        """A name for each column of the encoded inputs, whose ``width`` a bare model must give."""
        return encoded_names(self.column_names(), self.types(width))

    def input_kinds(self, width: int | None = None) -> list[str]:
        """The kind of each encoded column: that of its :class:`ColumnType`, or ``"exposure"``."""
        kinds: list[str] = [kind.kind for kind in self.types(width) for _ in range(kind.width)]
        if self.exposure is not None:
            kinds[int(self.exposure)] = "exposure"
        return kinds

    def position(self, column: str | int, argument: str) -> int:
        """Where one of the user's columns, given by name or number, lies in the encoded inputs."""
        names, types = self.column_names() or [], self.types()
        index: Any = names.index(column) if isinstance(column, str) and column in names else column
        if not isinstance(index, int) or not -len(types) <= index < len(types):
            given = repr(column) if isinstance(column, str | int) else type(column).__name__
            raise ValueError(
                f"Expected {argument} to name a column of X, among {names or range(len(types))}, "
                f"but got {given}."
            )
        if types[index].levels is not None:
            raise ValueError(f"Expected a quantity for {argument}, but {column!r} is a category.")
        return sum(kind.width for kind in types[:index])

    def types(self, width: int | None = None) -> list[ColumnType]:
        """The type of each of the user's columns, whose ``width`` a bare model must give."""
        width = width if self.x_loc is None else self.x_loc.numel()
        return self.column_types() or [ColumnType()] * (width or 0)

    def _recorded(self, key: str) -> Any:
        return (_parse(self.encoding) or {}).get(key)

    def read_inputs(self, X: Data | Table, name: str, dtype: torch.dtype) -> Tensor:
        """The user's inputs as a float tensor: encoded, but still in the user's units.

        A tensor or an array of numbers counts as encoded already, if it has that many columns.
        """
        table = None if isinstance(X, Tensor) else read_table(X, name, self.column_names())
        types = None if isinstance(X, Tensor) else self.column_types()
        if table is None and types and len(types) != sum(kind.width for kind in types):
            array = np.asarray(X)
            if array.shape[1:] == (len(types),) or (array.ndim == 1 == len(types)):
                columns = enumerate(array.reshape(len(array), len(types)).T)
                table = Table([Column(f"{name}'s column {i}", "number", x) for i, x in columns])
        X = as_tensor(X, name) if table is None else encode(table, types, name)
        X = as_float(X, dtype if self.x_loc is None else self.x_loc.dtype)
        if self.exposure is not None and X.shape[1:].numel() == len(self.input_names()):
            check_positive(self.exposure_of(X), "the exposure")
        return X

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
        return read_labels(table or y, self._recorded("labels"), name)

    def classes(self, y: Tensor, name: str = "y") -> Tensor:
        """Class numbers in place of any other numbers that serve as labels."""
        if (labels := self.labels) is None:
            return y
        allowed = f"the labels {labels.tolist()}"
        check_values(y, name, allowed, lambda x: (x[..., None] == labels).any(-1), dim=-1)
        return self.targets(y, torch.int64)

    def restore_labels(self, classes: Tensor) -> Any:
        """Class numbers as the user's labels: a tensor, or an array if those are text."""
        if self.labels is not None:
            return self.labels[classes]
        if (labels := self._recorded("labels")) is None:
            return classes
        return (
            classes.bool()
            if labels[0] is False
            else np.array(labels, object)[classes.cpu().numpy()]
        )

    def restore_targets(self, y: Tensor) -> Tensor:
        """The inverse of :meth:`targets`."""
        return self.restore_loc(y) if self.labels is None else self.labels[y.long()]

    def mean_inputs(self, X: Tensor, dtype: torch.dtype) -> Tensor:
        """What a mean function receives: the user's own numbers, or standardised ones."""
        if self.raw_mean is None:
            return self.inputs(X, dtype)
        return X.to(torch.promote_types(X.dtype, dtype))

    def arrange_targets(self, y: Tensor, rows: int) -> Tensor:
        """``y`` with shape ``(..., rows)``. A square ``y`` is read like the training targets."""
        return (
            y.mT
            if self.transposed is not None and y.shape == (rows, rows)
            else targets_last(y, rows)
        )

    def inputs(self, X: Tensor, dtype: torch.dtype) -> Tensor:
        """Standardised inputs, ``(X − x_loc) / x_scale``."""
        return _standardise(X, self.x_loc, self.x_scale).to(dtype)

    def targets(self, y: Tensor, dtype: torch.dtype) -> Tensor:
        """Standardised targets, ``(y − y_loc) / y_scale``; for labels, class numbers."""
        if self.labels is not None:
            return torch.searchsorted(self.labels, y.to(self.labels.dtype).contiguous()).to(dtype)
        return _standardise(y, self.y_loc, self.y_scale).to(dtype)

    def restore_inputs(self, X: Tensor) -> Tensor:
        """Inputs, such as ``model.Xu``, in the user's units."""
        scale = None if self.x_scale is None else self.x_scale.nan_to_num(posinf=0)
        return _restore(X, self.x_loc, scale)

    def restore_loc(self, loc: Tensor) -> Tensor:
        """A standardised mean of y, shape ``(..., N)``, in the user's units."""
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

    def log_jacobian(self) -> Tensor | float:
        """Added to a standardised log density, per point, to put it in the user's units."""
        return 0.0 if self.y_scale is None else -self.y_scale.log()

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

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *args: Any) -> None:
        # The saved parameters mean something only under the saved scaling, or under none.
        parent = prefix.removesuffix("scaling.")
        if parent + "Xu" in state or any(prefix + field in state for field in _FIELDS):
            for field in _FIELDS:
                saved = state.get(prefix + field)
                self._buffers[field] = saved if saved is None else saved.clone()
        super()._load_from_state_dict(state, prefix, *args)


def _parse(text: Tensor | None) -> Any:
    return None if text is None else json.loads(bytes(text.tolist()))


def _standardise(value: Tensor, loc: Tensor | None, scale: Tensor | None) -> Tensor:
    return value if loc is None or scale is None else (value.to(loc.dtype) - loc) / scale


def _restore(value: Tensor, loc: Tensor | None, scale: Tensor | None) -> Tensor:
    return value if loc is None or scale is None else value.to(loc.dtype) * scale + loc


def moments(rows: Tensor) -> tuple[Tensor, Tensor]:
    """Mean and standard deviation over the first dimension. A constant gets scale 1."""
    pieces, origin = rows.detach().split(PIECE), precise(rows[0].detach())
    total = torch.zeros_like(origin)
    for piece in pieces:
        total += (precise(piece) - origin).sum(0)
    loc = origin + total / len(rows)
    # A running sum: small results kept between large temporaries would fragment the heap.
    squares = torch.zeros_like(loc)
    for piece in pieces:
        squares += (precise(piece) - loc).square_().sum(0)
    scale = (squares / len(rows)).sqrt()
    varies = scale > 2 * torch.finfo(loc.dtype).eps * loc.abs()
    return loc, scale.where(varies, 1.0)
