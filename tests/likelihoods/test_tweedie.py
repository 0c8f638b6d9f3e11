"""The Tweedie distribution, against its definition as a Poisson number of gamma amounts."""

import itertools
import math

import mpmath
import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import special, stats
from torch.overrides import TorchFunctionMode

import pyro_sgp as sgp
from pyro_sgp.tracing.reruns import is_out_of_range

POWERS = [1.001, 1.05, 1.5, 1.9, 1.999]
Y = torch.tensor([0.0, 0.02, 1.0, 30.0], dtype=torch.float64)


def poisson_gamma(mean, dispersion, power):
    rate = mean ** (2 - power) / (dispersion * (2 - power))
    return rate, (2 - power) / (power - 1), dispersion * (power - 1) * mean ** (power - 1)


@mpmath.workdps(50)
def long_series(y, mean, dispersion, power):
    """Every term that counts, or three for each standard deviation if there are hundreds."""
    y, mean, dispersion, power = map(mpmath.mpf, (y, mean, dispersion, power))
    rate, shape, scale = poisson_gamma(mean, dispersion, power)
    mode = poisson_gamma(y, dispersion, power)[0]
    spread = mpmath.sqrt(mode * (power - 1))
    stride, reach = int(spread / 3) if spread > 10 else 1, int(9 * spread) + 16
    slope = mpmath.log(rate) + shape * mpmath.log(y / scale)
    total = mpmath.fsum(
        mpmath.exp(j * slope - mpmath.loggamma(j + 1) - mpmath.loggamma(j * shape))
        for j in range(max(int(mode) - reach, 1), int(mode) + reach, stride)
    )
    return float(mpmath.log(stride * total / y) - rate - y / scale)


def long_cdf(y, mean, dispersion, power):
    rate, shape, scale = poisson_gamma(mean, dispersion, power)
    reach = int(8 * rate**0.5) + 20
    j = np.arange(max(int(rate) - reach, 1), int(rate) + reach)
    amounts = special.gammainc(j * shape, y[:, None] / scale)
    return math.exp(-rate) + amounts @ stats.poisson.pmf(j, rate)


def log_prob(mean, dispersion, power, y):
    return sgp.Tweedie(mean, dispersion, power).log_prob(y)


def check_density(cases):
    found = log_prob(*torch.tensor(cases).roll(-1, 1).T)
    np.testing.assert_allclose(found, [long_series(*case) for case in cases], 2e-10, 2e-10)


@pytest.mark.parametrize("power", POWERS)
def test_density_from_tiny_to_huge(power):
    cases = []
    for y, dispersion in itertools.product([1e-12, 1e-3, 7.3, 1e5, 1e12], [1e-4, 1.0, 1e4]):
        variation = math.sqrt(dispersion * y ** (power - 2))
        cases += [(y, mean, dispersion, power) for mean in (2.0, y * (1 + 2 * variation))]
    check_density(cases)


@pytest.mark.parametrize("power", POWERS)
def test_density_where_the_terms_begin_to_be_skipped(power):
    modes = np.linspace(3, 30, 19) / (power - 1)
    check_density([(1.0, 1.0, 1 / (mode * (2 - power)), power) for mode in modes])


def test_density_on_both_sides_of_each_expansion():
    gaps = [-3.1e-4, -2.9e-4, 0.0, 2.9e-4, 3.1e-4]
    cases = itertools.product(gaps, [1.01e-5, 0.99e-5, 1e-9], [1.001, 1.6])
    check_density([(1.0, 1 + gap, dispersion, power) for gap, dispersion, power in cases])


def test_zero_and_below():
    amounts = sgp.Tweedie(4.0, 0.5, 1.5, validate_args=False)
    y = torch.tensor([-1.0, 0.0, math.nan])
    np.testing.assert_allclose(amounts.log_prob(y), [-math.inf, -8.0, math.nan], 1e-14)
    np.testing.assert_allclose(amounts.cdf(y), [0.0, math.exp(-8), math.nan], 1e-14)
    with pytest.raises(ValueError, match="within the support"):
        log_prob(4.0, 0.5, 1.5, y[0])


@pytest.mark.parametrize("case", [(2.0, 1.0, 1.02), (0.3, 4.0, 1.5), (50.0, 0.05, 1.8)])
def test_mass_mean_and_variance_by_quadrature(case):
    amounts, log_y = sgp.Tweedie(*case), torch.linspace(-30, 7, 8000)
    weights = (amounts.log_prob(y := log_y.exp()) + log_y).exp()
    mass, mean, square = (torch.trapezoid(weights * y**k, log_y) for k in range(3))
    found = [mass + amounts.log_prob(torch.zeros(())).exp(), mean, square - mean**2]
    np.testing.assert_allclose(found, [1.0, amounts.mean, amounts.variance], 1e-8)


@pytest.mark.parametrize(
    "case", [(2.0, 1.0, 1.001), (0.3, 4.0, 1.5), (5.0, 0.5, 1.999), (1e12, 1e-8, 1.01)]
)
def test_samples(case):
    amounts, count = sgp.Tweedie(*case), 100_000
    y = amounts.sample([count])
    z = (y - amounts.mean) / amounts.stddev
    for x in (z, z**2 - 1):
        assert abs(x.mean()) < 4 * x.std() / count**0.5
    zero = math.exp(-poisson_gamma(*case)[0])
    assert abs((y == 0).double().mean() - zero) <= 4 * (zero / count) ** 0.5
    uniform = (amounts.cdf(y[y > 0][:2000]) - zero) / (1 - zero)
    assert stats.kstest(uniform, "uniform").pvalue > 1e-3


def test_an_amount_that_underflows_is_not_a_zero(float32):
    amounts = sgp.Tweedie(1.0, 1000.0, 1.999)
    y = amounts.sample([4000])
    assert abs((y == 0).float().mean() - math.exp(-1)) < 0.03
    assert amounts.log_prob(y).isfinite().all()


@pytest.mark.parametrize("power", [*POWERS, 1.49])
def test_cdf(power):
    for rate in (1e-3, 0.7, 5.0, 12.0, 17.0, 19.0, 40.0, 900.0, 2e4):
        amounts = sgp.Tweedie(3.0, dispersion := 3 ** (2 - power) / (rate * (2 - power)), power)
        y = (3 + amounts.stddev * torch.linspace(-6, 8, 31)).abs()
        y = torch.cat([y, torch.tensor([0.0, 1e-12, 1e12, math.inf])])
        expected = long_cdf(y.numpy(), 3.0, dispersion, power)
        np.testing.assert_allclose(amounts.cdf(y), expected, 0, 1e-7)


@pytest.mark.parametrize("power", POWERS)
def test_cdf_of_narrow_distributions_is_the_integral_of_the_density(power):
    for dispersion in (1e-4, 3e-6, 1.1e-7, 0.9e-7, 1e-15):
        amounts = sgp.Tweedie(1.0, dispersion, power)
        edges = 1 + amounts.stddev * torch.linspace(-8, 8, 41)
        nodes, weights = map(torch.tensor, np.polynomial.legendre.leggauss(5))
        y = edges[:-1, None] + edges.diff()[:, None] * (nodes + 1) / 2
        integral = (amounts.log_prob(y).exp() @ weights * edges.diff() / 2).cumsum(0)
        np.testing.assert_allclose(amounts.cdf(edges[1:]), integral, 0, 1e-7)


def test_float32_is_float64_rounded(float32):
    given = [torch.tensor(x) for x in ([[0.1], [1e6]], 0.01, 1.1, [0.0, 1e-9, 0.1, 1.0001e6])]
    found = log_prob(*given)
    assert found.dtype == sgp.Tweedie(*given[:3]).sample().dtype == torch.float32
    assert torch.equal(found, log_prob(*(x.double() for x in given)).float())


def test_numbers_take_the_dtype_and_device_of_tensors(float32):
    assert sgp.Tweedie(2.0, torch.ones(()).double(), 1.001).power.item() == 1.001
    assert log_prob(torch.tensor(2), 0.5, 1.5, torch.tensor(3)) == log_prob(
        2.0, 0.5, 1.5, torch.tensor(3.0)
    )
    y = torch.ones(3, device="meta")
    for amounts in (sgp.Tweedie(1.0, y, 1.5, False), sgp.Tweedie(1.0, 1.0, 1.5, False)):
        assert amounts.log_prob(y).is_meta


@pytest.mark.parametrize(
    "case", [(1.0, 0.7, 1.5), (2.0, 3.0, 1.02), (0.5, 0.01, 1.95), (1.2, 1e-3, 1.3)]
)
def test_gradients(case):
    given = [torch.tensor(x, requires_grad=True) for x in case]
    assert torch.autograd.gradcheck(lambda *x: log_prob(*x, Y), given)
    assert torch.autograd.gradgradcheck(lambda *x: log_prob(*x, Y), given)


def test_gradients_of_the_expansions():
    def near_the_mean(mean, log_dispersion, power):
        return log_prob(mean, log_dispersion.exp(), power, torch.tensor([2.0, 2.0004, 2.003]))

    given = [torch.tensor(x, requires_grad=True) for x in (2.0, -14.0, 1.3)]
    assert torch.autograd.gradcheck(near_the_mean, given)


@pytest.mark.parametrize("power", POWERS)
def test_derivatives_at_the_extremes(power):
    grid = torch.tensor([1e-12, 1.0, 1e12]), torch.tensor([1e-4, 1e4]), torch.tensor([power])
    *given, y = torch.cartesian_prod(*grid, torch.tensor([0.0, 1e-12, 1.0, 1e12])).T
    mean, dispersion, _ = given = [x.clone().requires_grad_() for x in given]
    slopes = torch.autograd.grad(log_prob(*given, y).sum(), given, create_graph=True)
    (curvature,) = torch.autograd.grad(slopes[0].sum(), mean)
    assert all(x.isfinite().all() for x in slopes)
    variance = dispersion * mean**power
    expected = (y - mean) / variance, ((power - 1) * mean - power * y) / (mean * variance)
    torch.testing.assert_close((slopes[0], curvature), expected, rtol=1e-10, atol=0)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("method", ["log_prob", "cdf"])
@pytest.mark.parametrize("mapped", range(4))
def test_vmap(method, mapped):
    def call(x):
        *parameters, y = *given[:mapped], x, *given[mapped + 1 :]
        return getattr(sgp.Tweedie(*parameters).expand([4]), method)(y)

    given = [torch.tensor(2.0), torch.tensor(0.1), torch.tensor(1.4), Y]
    stack = torch.stack([given[mapped] * factor for factor in (0.8, 1.0, 1.3)])
    torch.testing.assert_close(torch.vmap(call)(stack), torch.stack([call(x) for x in stack]))


def test_plates_do_not_repeat_the_series():
    class Watch(TorchFunctionMode):
        def __torch_function__(self, func, types, args=(), kwargs=None):
            if func.__name__ == "lgamma":
                shapes.add(args[0].shape[:-1])
            return func(*args, **kwargs or {})

    def model(y):
        with pyro.plate("copies", 2, dim=-3), pyro.plate("nodes", 5, dim=-2), pyro.plate("rows", 4):
            return pyro.sample("y", sgp.Tweedie(mean, 0.7, 1.5), obs=y)

    mean, shapes = torch.rand(5, 4) + 1, set()
    with Watch():
        (trace := pyro.poutine.trace(model).get_trace(Y)).compute_log_prob()
    assert shapes == {(4,)}
    assert torch.equal(trace.nodes["y"]["log_prob"], log_prob(mean, 0.7, 1.5, Y).expand(2, 5, 4))
    assert trace.nodes["y"]["fn"].variance.shape == (draws := model(None)).shape == (2, 5, 4)
    assert not torch.equal(*draws)


@pytest.mark.parametrize(
    ("name", "value"),
    [("mean", 0.0), ("dispersion", -1.0), *(("power", x) for x in (0.5, 1.0, 2.0, math.nan))],
)
def test_parameters_out_of_range(name, value):
    with pytest.raises(ValueError, match=f"parameter {name} .* Tweedie") as caught:
        sgp.Tweedie(**{"mean": 1.0, "dispersion": 1.0, "power": 1.5, name: value})
    assert is_out_of_range(caught.value)


def test_the_constraint_on_the_power_serves_a_param():
    power = pyro.param("power", torch.tensor(1.5), sgp.Tweedie.arg_constraints["power"])
    assert power.unconstrained() == 0


def test_infer_recovers_the_parameters():
    def model(y):
        mean = pyro.sample("mean", dist.LogNormal(0.0, 2.0))
        dispersion = pyro.sample("dispersion", dist.LogNormal(0.0, 2.0))
        power = pyro.sample("power", dist.Uniform(1.0, 2.0))
        with pyro.plate("rows", len(y)):
            pyro.sample("y", sgp.Tweedie(mean, dispersion, power), obs=y)

    truth = {"mean": 3.0, "dispersion": 2.5, "power": 1.3}
    samples = sgp.infer(model, sgp.Tweedie(**truth).sample([400]), num_samples=100).samples
    for name, value in truth.items():
        assert abs(samples[name].mean() - value) < 3 * samples[name].std() < 0.25 * value
