"""Reads training data, and learns the encoding and the units that all later data will get."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..runtime.devices import has_values
from .encoding import encode, learn_types, warn_if_rounded
from .inputs import PIECE, Data, as_float, as_tensor, check_rows, check_targets, targets_last
from .labels import learn_labels, read_labels
from .scaling import Scaling, moments
from .tables import read_table

# The unit of an indicator. Its own standard deviation would put a rare category very far away.
_INDICATOR_SCALE = 0.5


class TrainingData(NamedTuple):
    X: Tensor  #: (N, ...), encoded, in the user's units
    y: Tensor  #: (..., N), in the user's units
    scaling: Scaling
    dtype: torch.dtype  #: float32 if the data are, and float64 otherwise


def read_training_data(X: Data, y: Data, standardise_y: bool, classes: int | None) -> TrainingData:
    """Check and encode the data, and standardise by their means and standard deviations.

    :param classes: The number of classes, if ``y`` holds labels.
    """
    inputs, targets = read_table(X, "X"), read_table(y, "y")
    types = None if inputs is None else learn_types(inputs)
    X = as_tensor(X, "X") if inputs is None else encode(inputs, types, "X")
    labels = None if classes is None else learn_labels(targets or y, classes)
    y = read_labels(targets or y, labels, "y")
    floats = {as_float(x).dtype for x in (X, y) if x.is_floating_point()}
    X = as_float(X, torch.float64)
    check_rows(X, "X")
    given, by_row = (
        y.shape,
        targets is not None and y.dim() == 2 and y.size(1) > 1 and len(y) == len(X),
    )
    y = y.to(X.device).mT if by_row else targets_last(y.to(X.device), len(X))
    check_targets(y, len(X))

    scaling = Scaling()
    scaling.x_loc, scaling.x_scale = moments(X)
    if standardise_y:
        scaling.y_loc, scaling.y_scale = (x[..., None] for x in moments(y.movedim(-1, 0)))
    if by_row or (y.dim() == 2 and y.shape != given):
        scaling.transposed = torch.tensor(True, device=X.device)
    outputs = targets.names if targets is not None and by_row else None
    scaling.describe(inputs and inputs.names, types, outputs, labels)
    if types is not None:
        indicators = [i for i, kind in enumerate(scaling.input_kinds()) if kind == "category"]
        scaling.x_scale.view(-1)[indicators] = _INDICATOR_SCALE
    elif X.dtype == torch.float32 and X.dim() <= 2 and has_values(X):
        for index, column in enumerate(
            X.detach()[:PIECE].reshape(-1, X[0].numel()).cpu().numpy().T
        ):
            warn_if_rounded(column, f"X's column {index}")
    return TrainingData(
        X, y, scaling, torch.float32 if floats == {torch.float32} else torch.float64
    )
