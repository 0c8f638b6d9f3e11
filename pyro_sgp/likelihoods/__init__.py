"""Likelihoods.

Pyro's ``Gaussian(variance)``, ``Binary()``, ``MultiClass(num_classes)`` and ``Poisson()`` work as
they are, and can be imported from here too.
"""

from pyro.contrib.gp.likelihoods import Binary, Gaussian, MultiClass, Poisson

from .conditional import ConditionalLikelihood, NegativeBinomial, Pointwise, StudentT

__all__ = [
    "Binary",
    "ConditionalLikelihood",
    "Gaussian",
    "MultiClass",
    "NegativeBinomial",
    "Pointwise",
    "Poisson",
    "StudentT",
]
