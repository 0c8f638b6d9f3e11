"""Names a better likelihood, if the leave-one-out errors call for one."""

from torch import Tensor

from ..data.inputs import is_count
from ..prediction.leave_one_out import LeaveOneOut

_LEAST_ROWS = 30
#: Normal errors lie five deviations out once in two million rows. Outliers are this share or more.
_FAR, _OUTLYING_SHARE = 5.0, 0.01
#: Squared errors over the mean count, which average 1 for a Poisson whose rate is known.
_DISPERSED = 1.6


def better_likelihood(name: str, y: Tensor, held: LeaveOneOut, z: Tensor) -> str | None:
    """What the errors show, and what to try.

    :param name: Of the likelihood's class.
    :param z: The errors over their stated deviations, on the scale that is modelled.
    """
    if y.size(-1) < _LEAST_ROWS:
        return None
    if name == "Poisson":
        ratios = (y - held.loc).square() / held.loc.clamp(min=0.5)
        if ratios.mean() - ratios.std() / ratios.numel() ** 0.5 > _DISPERSED:
            return (
                f"the errors' variance is {ratios.mean():.1f} times a Poisson's; try "
                "likelihoods.NegativeBinomial()"
            )
    if name != "Gaussian":
        return None
    if len(y.unique()) == 2:
        return "y has two values; try likelihoods.Binary()"
    if is_count(y).all() and (y == 0).double().mean() > 0.1:
        return "y holds counts with many zeros; try likelihoods.Poisson() or NegativeBinomial()"
    far = z.abs() > _FAR * 1.483 * z.abs().median()
    if far.sum() >= max(3, _OUTLYING_SHARE * far.numel()):
        return f"{far.double().mean():.1%} of the errors are outliers; try likelihoods.StudentT()"
    return None
