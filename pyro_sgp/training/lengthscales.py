"""The search for starting lengthscales.

From lengthscales that are too long, fine detail looks like noise, and the gradient does not lead
to it. An optimiser can lengthen a lengthscale, but rarely does the reverse. So ``fit``, ``autofit``
and ``infer`` each score a ladder of ever shorter lengthscales, by their own objective.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

#: The ladder ends at a 4,096th of its first rung.
_MOST_HALVINGS = 12
#: Lengthscales are too short once a model can predict less than 30% of the prior variance of f.
MOST_UNEXPLAINED = 0.7


def favouring(relevant: Tensor) -> Tensor:
    """Shifts of log lengthscales that leave the distances to the columns in this mask, ``(D,)``.

    A wiggly function of a few columns among many looks like noise under equal lengthscales.
    """
    return (relevant.double().mean().log() / 2).where(relevant, 1.5)


def search_lengthscales(
    longest: Tensor, score: Callable[[Tensor], tuple[float, bool]], halved: Tensor | bool = True
) -> tuple[Tensor, float]:
    """Halve the log lengthscales again and again, and return the best with their loss.

    :param score: Returns the loss at some log lengthscales, and whether they are too short.
    :param halved: A mask of the entries to halve.
    """
    best, lowest = longest, math.inf
    for halvings in range(_MOST_HALVINGS + 1):
        rung = longest - torch.ones_like(longest) * halved * (halvings * math.log(2))
        loss, too_short = score(rung)
        if loss < lowest:
            best, lowest = rung, loss
        if too_short:
            break
    return best, lowest
