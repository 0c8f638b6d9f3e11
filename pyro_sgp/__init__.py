"""Structured sparse Gaussian processes for Pyro."""

from . import likelihoods
from .approximations import (
    Approximation,
    BlockDiagonal,
    Diagonal,
    PowerEP,
    SharedBlock,
    Spherical,
    Standard,
)
from .guide.integrators import is_log_concave
from .losses.elbo import BlackBoxAlpha, StructuredELBO
from .models.convert import from_pyro
from .models.latent import LatentGP
from .models.regression import SparseGPRegression
from .models.supervised import BlockPredictionWarning
from .models.variational import VariationalSparseGP
from .numerics.linalg import NumericalWarning
from .numerics.selection import select_inducing
from .numerics.settings import settings
from .prediction.plotting import plot
from .prediction.posterior import Posterior
from .prediction.storage import load_posterior
from .training.distributed import distribute
from .training.export import to_arviz
from .training.fit import FitResult, FitWarning, fit
from .training.natural import NaturalGradient
from .training.power_ep import PowerEPResult, run_power_ep
from .training.sampler import BlockSampler

__version__ = "0.1.0"

__all__ = [
    "Approximation",
    "BlackBoxAlpha",
    "BlockDiagonal",
    "BlockPredictionWarning",
    "BlockSampler",
    "Diagonal",
    "FitResult",
    "FitWarning",
    "LatentGP",
    "NaturalGradient",
    "NumericalWarning",
    "Posterior",
    "PowerEP",
    "PowerEPResult",
    "SharedBlock",
    "SparseGPRegression",
    "Spherical",
    "Standard",
    "StructuredELBO",
    "VariationalSparseGP",
    "distribute",
    "fit",
    "from_pyro",
    "is_log_concave",
    "likelihoods",
    "load_posterior",
    "plot",
    "run_power_ep",
    "select_inducing",
    "settings",
    "to_arviz",
]
