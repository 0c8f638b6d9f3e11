import os

import pyro
import pytest
import torch
from hypothesis import HealthCheck
from hypothesis import settings as hypothesis_settings

import pyro_sgp as sgp

os.environ.setdefault("MPLBACKEND", "Agg")
torch.set_num_threads(1)
hypothesis_settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=25,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)
hypothesis_settings.load_profile("seeded")


def pytest_collection_modifyitems(items):
    """The longest tests go first, so that no worker is left alone with one at the end."""
    items.sort(key=lambda item: item.path.name != "test_devices.py")


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_setupnodes():
    """ArviZ writes a file at its first import of the day, and fails if two workers do at once."""
    import arviz  # noqa: F401


@pytest.fixture(autouse=True)
def clean_slate(monkeypatch):
    """float64, a fixed seed, an empty param store and default settings."""
    for name in ("chunk_size", "max_block_size", "max_full_cov", "max_path_bytes"):
        monkeypatch.setattr(sgp.settings, name, getattr(sgp.settings, name))
    torch.set_default_dtype(torch.float64)
    pyro.clear_param_store()
    pyro.set_rng_seed(0)
    yield
    torch.set_default_dtype(torch.float32)


@pytest.fixture
def float32():
    """Pyro's default dtype."""
    torch.set_default_dtype(torch.float32)


@pytest.fixture
def as_if_large(monkeypatch):
    """The backward passes that are derived by hand, which tiny problems do not otherwise use."""
    for module in ("collapsed.statistics", "numerics.projection"):
        monkeypatch.setattr(f"pyro_sgp.{module}.TINY_ENTRIES", 0)
