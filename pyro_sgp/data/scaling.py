"""Converts between the user's units and the standardised units of a model's parameters."""

import json
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from ..runtime.devices import precise
from .inputs import PIECE, Data, as_float, as_tensor, targets_last

_FIELDS = ("x_loc", "x_scale", "y_loc", "y_scale", "names", "transposed", "f_loc", "f_scale")


class Scaling(nn.Module):
    """Standardises inputs and targets on the fly, so that the data are never copied.

    Without buffers it is the identity, and adds no key to a ``state_dict``.
    """

    x_loc: Tensor | None
    x_scale: Tensor | None
    y_loc: Tensor | None
    y_scale: Tensor | None
    names: Tensor | None  #: the columns of a data frame, as JSON bytes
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

    @classmethod
    def from_data(cls, X: Tensor, y: Tensor | None, columns: list[str] | None) -> "Scaling":
        """Standardise by the mean and standard deviation of the data.

        :param X: Shape ``(N, ...)``.
        :param y: Shape ``(..., N)``, or ``None`` to leave targets unscaled.
        :param columns: The column names, if ``X`` came from a data frame.
        """
        scaling = cls()
        scaling.x_loc, scaling.x_scale = moments(X)
        if y is not None:
            scaling.y_loc, scaling.y_scale = (x[..., None] for x in moments(y.movedim(-1, 0)))
        if columns is not None:
            encoded = list(json.dumps(columns).encode())
            scaling.names = torch.tensor(encoded, dtype=torch.uint8, device=X.device)
        return scaling

    def set_latent_units(self, level: Tensor | None, unit: Tensor | None) -> None:
        """Set the prior mean (``level``) and the scale (``unit``) of the likelihood's input."""
        loc = level if level is None or unit is None else level / unit
        self._buffers.update(f_loc=loc, f_scale=unit)

    def column_names(self) -> list[str] | None:
        """The training frame's columns, if the inputs came as one."""
        return None if self.names is None else json.loads(bytes(self.names.tolist()))

    def read_inputs(self, X: Data, name: str, dtype: torch.dtype) -> Tensor:
        """The user's inputs as a float tensor, still in the user's units."""
        X = as_tensor(X, name, None if isinstance(X, Tensor) else self.column_names())
        return as_float(X, dtype if self.x_loc is None else self.x_loc.dtype)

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
        """Standardised targets, ``(y − y_loc) / y_scale``."""
        return _standardise(y, self.y_loc, self.y_scale).to(dtype)

    def restore_inputs(self, X: Tensor) -> Tensor:
        """Inputs, such as ``model.Xu``, in the user's units."""
        return _restore(X, self.x_loc, self.x_scale)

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

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *args: Any) -> None:
        # The saved parameters mean something only under the saved scaling, or under none.
        parent = prefix.removesuffix("scaling.")
        if parent + "Xu" in state or any(prefix + field in state for field in _FIELDS):
            for field in _FIELDS:
                saved = state.get(prefix + field)
                self._buffers[field] = saved if saved is None else saved.clone()
        super()._load_from_state_dict(state, prefix, *args)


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
