"""Structured sparse Gaussian processes for Pyro."""

from . import likelihoods, migrations
from .approximations import (
    Approximation,
    BlockDiagonal,
    BlockTerms,
    Diagonal,
    PowerEP,
    SharedBlock,
    Spherical,
    Standard,
)
from .auto.entry import autofit
from .inference.diagnostics import InferenceWarning
from .inference.entry import infer
from .inference.marginal.wrapper import marginalized
from .inference.result import Inference, load_inference
from .interop.arviz import to_arviz
from .interop.checks import plot_check
from .interop.effects import plot_effects
from .interop.plotting import plot
from .interop.stock import from_pyro
from .likelihoods.integrators import is_log_concave
from .likelihoods.tweedie import Tweedie
from .models.distributed import distribute
from .models.latent import LatentGP
from .models.noncentered import noncentered
from .models.outputs import IndependentGPs
from .models.regression import SparseGPRegression
from .models.variational import VariationalSparseGP
from .models.with_data import BlockPredictionWarning
from .numerics.cholesky import UnitFactor
from .prediction.posterior import Posterior
from .prediction.storage import load_posterior
from .prior.selection import select_inducing
from .runtime.notices import NumericalWarning
from .runtime.settings import settings
from .svi.elbo import BlackBoxAlpha, StructuredELBO
from .svi.natural import NaturalGradient
from .svi.sampler import BlockSampler
from .training.fit import FitResult, FitWarning, fit
from .training.power_ep import PowerEPResult, run_power_ep

migrations.register_pickled_names()

__version__ = "0.4.0"

__all__ = [
    "Approximation",
    "BlackBoxAlpha",
    "BlockDiagonal",
    "BlockPredictionWarning",
    "BlockSampler",
    "BlockTerms",
    "Diagonal",
    "FitResult",
    "FitWarning",
    "IndependentGPs",
    "Inference",
    "InferenceWarning",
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
    "Tweedie",
    "UnitFactor",
    "VariationalSparseGP",
    "autofit",
    "distribute",
    "fit",
    "from_pyro",
    "infer",
    "is_log_concave",
    "likelihoods",
    "load_inference",
    "load_posterior",
    "marginalized",
    "noncentered",
    "plot",
    "plot_check",
    "plot_effects",
    "run_power_ep",
    "select_inducing",
    "settings",
    "to_arviz",
]
