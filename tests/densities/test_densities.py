from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import special, stats

import jaxbn
from jaxbn import JaxbnError, JaxbnWarning, Status
from tests.reference import assert_within

pytestmark = pytest.mark.slow


class Normal(NamedTuple):
    mean: jax.Array
    log_scale: float

    def sample(self, key):
        return self.mean + jnp.exp(self.log_scale) * jax.random.normal(key, jnp.shape(self.mean))

    def log_prob(self, x):
        return norm.logpdf(x, self.mean, jnp.exp(self.log_scale))


def skewed(x):
    """Half the density of SciPy's skewnorm(4)."""
    return norm.logpdf(x) + norm.logcdf(4 * x)


def test_rejection_passes_kolmogorov_smirnov_and_finds_a_broken_envelope(key):
    draws = jaxbn.rejection_sample_density(
        key, skewed, Normal(0.0, 0.0), log_bound=0, num_samples=50_000
    )
    assert stats.kstest(draws["x"], stats.skewnorm(4).cdf).pvalue > 0.001
    assert_within(draws.log_evidence, draws.log_evidence_stderr, np.log(0.5), stderr_below=0.004)
    with pytest.raises(JaxbnError, match="envelope is broken"):
        jaxbn.rejection_sample_density(
            key, skewed, Normal(0.0, 0.0), log_bound=-0.1, num_samples=100
        )


def test_rejection_collapses_with_dimension(key, optimised):
    def standard(x):
        return norm.logpdf(x).sum()

    wide, log_bound = Normal(jnp.zeros(1000), np.log(1.01)), 1000 * np.log(1.01)
    with pytest.warns(JaxbnWarning, match="accepted in 400,000 tries"):
        draws = jaxbn.rejection_sample_density(
            key, standard, wide, log_bound=log_bound, num_samples=100, max_tries=400_000
        )
    assert (round(np.exp(log_bound)), draws["x"].shape) == (20_959, (100, 1000))
    assert_within(draws.acceptance_rate, (1 / 20_959 / 400_000) ** 0.5, 1 / 20_959)


@pytest.mark.parametrize(
    ("log_density", "bounds", "target", "log_mass"),
    [
        (lambda x: 1.5 * jnp.log(x) - x, (0, np.inf), stats.gamma(2.5), special.gammaln(2.5)),
        (lambda x: jnp.log(x) + 7 * jnp.log1p(-x), (0, 1), stats.beta(2, 8), special.betaln(2, 8)),
        (
            lambda x: -(x - 500) / 20 - jnp.exp(-(x - 500) / 20),
            (-np.inf, np.inf),
            stats.gumbel_r(500, 20),
            np.log(20),
        ),
        (
            lambda x: -(x**2) / 2,
            (2, np.inf),
            stats.truncnorm(2, np.inf),
            np.log(stats.norm.sf(2) * (2 * np.pi) ** 0.5),
        ),
        (lambda x: 0 * x, (-1, 3), stats.uniform(-1, 4), np.log(4)),
    ],
)
def test_adaptive_rejection_passes_kolmogorov_smirnov(key, log_density, bounds, target, log_mass):
    draws = jax.jit(
        lambda key: jaxbn.adaptive_rejection_sample(
            key, log_density, lower=bounds[0], upper=bounds[1], num_samples=100_000
        )
    )(key)
    assert (draws.status, draws.acceptance_rate > 0.95) == (Status.OK, True)
    assert stats.kstest(draws["x"], target.cdf).pvalue > 0.001
    assert_within(draws.log_evidence, draws.log_evidence_stderr, log_mass, stderr_below=0.001)


@pytest.mark.parametrize(
    "log_density",
    [
        lambda x: -jnp.log1p(x**2),
        lambda x: jnp.logaddexp(-((x - 2) ** 2), -((x + 2) ** 2)),
        lambda x: x,
    ],
)
def test_adaptive_rejection_detects_other_densities(key, log_density):
    with pytest.raises(JaxbnError, match="not log-concave"):
        jaxbn.adaptive_rejection_sample(key, log_density, num_samples=10_000)


def test_importance_sampling_and_resampling(key):
    draws, target = (
        jaxbn.importance_sample_density(key, skewed, Normal(0.5, 0.2), num_samples=200_000),
        stats.skewnorm(4),
    )
    assert_within(*draws.marginal("x"), target.stats("mv"), stderr_below=0.003)
    assert_within(
        *draws.expectation(lambda d: d["x"], normalized=False),
        target.mean() / 2,
        stderr_below=0.002,
    )
    assert stats.kstest(draws.resample(key, num_samples=5000)["x"], target.cdf).pvalue > 0.001


@pytest.mark.parametrize(
    "sampler",
    [
        lambda key, p: jaxbn.importance_sample_density(
            key, p, Normal(0.0, 0.0), num_samples=50_000
        ),
        lambda key, p: jaxbn.rejection_sample_density(
            key, p, Normal(0.0, 0.0), log_bound=1, num_samples=50_000
        ),
        lambda key, p: jaxbn.adaptive_rejection_sample(key, p, num_samples=50_000),
    ],
)
def test_the_gradient_of_the_log_integral(key, sampler):
    gradient = jax.grad(
        lambda precision: sampler(key, lambda x: -precision * x**2 / 2).log_evidence
    )(2.0)
    assert gradient == pytest.approx(-0.25, abs=0.007)


def test_tuning_matches_the_targets_moments(key):
    tuned, target = (
        jaxbn.tune_density_proposal(key, skewed, Normal(-2.0, 0.5)).proposal,
        stats.skewnorm(4),
    )
    np.testing.assert_allclose(
        [tuned.mean, np.exp(tuned.log_scale)], [target.mean(), target.std()], atol=0.02
    )


def test_a_formula_that_overflows_far_out(key):
    draws = jaxbn.adaptive_rejection_sample(
        key, lambda x: -x - 2 * jnp.log(1 + jnp.exp(-x)), num_samples=20_000
    )
    assert_within(*draws.marginal("x"), [0, np.pi**2 / 3], stderr_below=0.06)
