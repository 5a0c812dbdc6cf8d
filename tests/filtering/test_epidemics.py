import jax
import numpy as np
import pytest
from scipy import stats

import jaxbn
from tests.filtering.known import over_keys
from tests.reference import assert_within

pytestmark = pytest.mark.slow

CASES = np.array([1, np.nan, 3, 0])
FIELDS = {"population": 9, "initial_infected": 2, "recovery_rate": 0.3, "reporting": 0.8}


def by_enumeration(infection_rate, seen):
    chances = {(7, 2): 1.0}
    for observed in CASES:
        after = {}
        for (susceptible, infected), chance in chances.items():
            cases, gone = np.arange(susceptible + 1), np.arange(infected + 1)
            first = stats.binom.pmf(cases, susceptible, -np.expm1(-infection_rate * infected / 9))
            first *= 1 if np.isnan(observed) else seen(observed, 0.8 * cases)
            both = np.outer(first, stats.binom.pmf(gone, infected, -np.expm1(-0.3)))
            for (new, old), its in np.ndenumerate(both):
                state = susceptible - new, infected + new - old
                after[state] = after.get(state, 0) + chance * its
        chances = after
    return np.log(sum(chances.values()))


def test_the_likelihood_and_its_gradient():
    def log_likelihood(rate, key):
        model = jaxbn.StochasticSIR(infection_rate=rate, **FIELDS)
        return jaxbn.particle_filter(key, model, CASES, num_particles=5000).log_likelihood

    low, exact, high = (by_enumeration(rate, stats.poisson.pmf) for rate in (0.499, 0.5, 0.501))
    found = over_keys(lambda key: jax.value_and_grad(log_likelihood)(0.5, key), 30)
    assert_within(*found, [exact, (high - low) / 0.002], stderr_below=0.05)


def test_overdispersed_reports(key):
    def seen(count, mean):
        return stats.nbinom.pmf(count, 2, 2 / (2 + mean + 0.5))

    model = jaxbn.StochasticSIR(infection_rate=0.5, dispersion=2, background=0.5, **FIELDS)
    out = jaxbn.particle_filter(key, model, CASES, num_particles=20_000)
    assert (
        abs(out.log_likelihood - by_enumeration(0.5, seen)) < 4 * out.log_likelihood_stderr < 0.05
    )
    state = model.sample_initial(key)._replace(cases=5)
    drawn = jax.vmap(lambda key: model.sample_observation(key, state, None))(
        jax.random.split(key, 10**5)
    )
    np.testing.assert_allclose(
        np.bincount(drawn.astype(int))[:5] / 1e5, seen(np.arange(5), 4), atol=0.005
    )
    with pytest.raises(jaxbn.JaxbnError, match="at step 2"):
        jaxbn.particle_filter(key, model, np.array([1, 1, 0.5, 1]), num_particles=20_000)
