import jax
import numpy as np
import pytest

import jaxbn
from jaxbn import JaxbnError
from jaxbn.filtering.linear import step_map
from tests.filtering import known
from tests.reference import assert_within

pytestmark = pytest.mark.slow

RNG = np.random.default_rng(0)
INPUTS = RNG.normal(size=(5, 1))
SERIES = np.where([[0, 0], [1, 0], [1, 1], [0, 1], [0, 0]], np.nan, 2 * RNG.normal(size=(5, 2)))
ONE, THREE = known.random_switching(RNG, 1), known.random_switching(RNG, 3)
LINEAR = jaxbn.LinearGaussian(
    **{
        name: value if "initial" in name else value[0]
        for name, value in ONE.items()
        if "probs" not in name
    }
)


def test_kalman_filter_and_smoother_equal_direct_conditioning(key):
    smoothed = jaxbn.kalman_smoother(LINEAR, SERIES, inputs=INPUTS)
    for found, expected in zip(
        (smoothed.log_likelihood, smoothed.mean, smoothed.cov),
        known.given_regimes(ONE, [0] * 5, SERIES, INPUTS),
        strict=True,
    ):
        np.testing.assert_allclose(found, expected, atol=1e-4)
    one_regime = jaxbn.switching_filter(
        key, jaxbn.SwitchingLinearGaussian(**ONE), SERIES, inputs=INPUTS, num_particles=3
    )
    for out in (jaxbn.kalman_filter(LINEAR, SERIES, inputs=INPUTS), one_regime):
        for steps in range(1, 6):
            log_density, means, covs = known.given_regimes(ONE, [0] * steps, SERIES[:steps], INPUTS)
            np.testing.assert_allclose(out.increments[:steps].sum(), log_density, atol=1e-4)
            np.testing.assert_allclose(out.mean[steps - 1], means[-1], atol=1e-4)
            np.testing.assert_allclose(out.cov[steps - 1], covs[-1], atol=1e-4)


def test_covariances_stay_sound_in_float32(key):
    parts = {
        "transition_matrix": [[1, 1], [0, 1]],
        "transition_cov": 1e-6 * np.eye(2),
        "observation_matrix": [[1, 0]],
        "observation_cov": [[1e-4]],
    }
    start = {"initial_mean": [0, 0], "initial_cov": 1e6 * np.eye(2)}
    series = 0.1 * np.arange(1000) + 0.01 * np.random.default_rng(1).normal(size=1000)
    switching = jaxbn.SwitchingLinearGaussian(
        initial_probs=[0.5, 0.5],
        switch_probs=known.MOVE,
        **start,
        **{name: [value] * 2 for name, value in parts.items()},
    )
    for out in (
        jaxbn.kalman_filter(jaxbn.LinearGaussian(**start, **parts), series),
        jaxbn.switching_filter(key, switching, series, num_particles=8),
    ):
        cov = np.asarray(out.cov, float)
        np.testing.assert_array_equal(cov, cov.swapaxes(1, 2))
        assert np.linalg.eigvalsh(cov).min() > 0
        np.testing.assert_allclose(cov[1], [[1e-4, 1e-4], [1e-4, 2.02e-4]], rtol=0.02)


def test_noise_may_be_zero():
    out = jaxbn.kalman_smoother(known.linear_walk(q=0), [1.0, 2.0, 3.0])
    np.testing.assert_allclose(out.mean[:, 0], 1.5, rtol=1e-6)
    with pytest.raises(JaxbnError, match="step 1"):
        jaxbn.kalman_filter(known.linear_walk(q=0, r=0), [1.0, 2.0])


def test_the_textbook_switching_answer():
    def estimate(key):
        out = jaxbn.switching_filter(key, known.switching_walk(), [0, 3, 3], num_particles=5000)
        return out.log_likelihood, out.regime_probs[-1, 1], out.mean[-1]

    assert_within(
        *known.over_keys(estimate, 40), [-6.112142, 0.661096, 2.747119], stderr_below=0.003
    )


@pytest.mark.parametrize("proposal", ["optimal", "prior"])
def test_switching_filters_and_their_paths_match_enumeration(proposal):
    model = jaxbn.SwitchingLinearGaussian(**THREE)
    log_likelihood, regimes, means, covs = known.by_enumeration(THREE, SERIES, INPUTS)

    def estimate(key):
        key, path_key = jax.random.split(key)
        out = jaxbn.switching_filter(
            key,
            model,
            SERIES,
            inputs=INPUTS,
            num_particles=4000,
            proposal=proposal,
            keep_history=True,
        )
        paths = jaxbn.smooth(path_key, model, out, num_paths=1000, method="ancestors")
        last = out.log_likelihood, out.regime_probs[-1, 0], out.mean[-1], out.cov[-1].ravel()
        return last, (paths.regime == 2).mean(axis=0), paths.state[:, 1].mean(axis=0)

    expected = np.hstack(
        [log_likelihood, regimes[-1, 0], means[-1], covs[-1].ravel(), regimes[:, 2], means[1]]
    )
    assert_within(*known.over_keys(estimate, 40), expected, stderr_below=0.02)


def test_a_plain_filter_and_backward_sampling_serve_a_switching_model():
    model = known.switching_walk()

    def estimate(key):
        key, path_key = jax.random.split(key)
        out = jaxbn.particle_filter(key, model, [0, 3, 3], num_particles=4000, keep_history=True)
        paths = jaxbn.smooth(path_key, model, out, num_paths=100)
        return (
            out.log_likelihood,
            out.regime_probs[-1, 1],
            out.mean.state[-1],
            paths.regime[:, 1].mean(),
            paths.state[:, 0].mean(),
        )

    _, regimes, means, _ = known.walk_by_enumeration(0.3)
    assert_within(
        *known.over_keys(estimate, 40),
        [-6.112142, 0.661096, 2.747119, regimes[1, 1], means[0, 0]],
        stderr_below=0.02,
    )


def test_simulated_data_and_forecasts_have_the_models_moments(key):
    def moments(key):
        data = jaxbn.simulate(key, LINEAR, num_steps=5, inputs=INPUTS)
        return data.states[-1], (data.observations[-1] - sensor.at(data.states[-1]).mean) ** 2

    sensor = step_map(LINEAR, "observation", INPUTS[-1])
    prior_mean = known.given_regimes(ONE, [0] * 5, SERIES * np.nan, INPUTS)[1][-1]
    assert_within(
        *known.over_keys(moments, 20_000),
        np.hstack([prior_mean, np.diagonal(ONE["observation_cov"][0])]),
        stderr_below=0.1,
    )

    model = jaxbn.SwitchingLinearGaussian(**THREE)
    state = jaxbn.switching_filter(
        key, model, SERIES[:2], inputs=INPUTS[:2], num_particles=100_000
    ).state
    future = jaxbn.forecast(
        key, model, state, num_steps=2, num_paths=20_000, inputs=INPUTS[2:4]
    ).states.state[:, -1]
    _, _, means, covs = known.by_enumeration(
        THREE, np.vstack([SERIES[:2], np.full((2, 2), np.nan)]), INPUTS
    )
    assert_within(
        future.mean(axis=0), future.std(axis=0) / 20_000**0.5, means[-1], stderr_below=0.05
    )
    np.testing.assert_allclose(future.var(axis=0), np.diagonal(covs[-1]), rtol=0.06)


def test_stochastic_volatility_matches_quadrature(key):
    model, series = (
        jaxbn.StochasticVolatility(mu=-1.0, rho=0.9, sigma=0.4),
        np.array([0.3, -1.5, 0.1, 2.0]),
    )
    grid, step = np.linspace(-8, 6, 700, retstep=True)

    def density(x, mean, variance):
        return np.exp(-((x - mean) ** 2) / (2 * variance)) / np.sqrt(2 * np.pi * variance)

    mass = density(grid, -1, 0.16 / 0.19) * step
    for value in series:
        mass = (
            density(grid[:, None], -1 + 0.9 * (grid + 1), 0.16)
            @ (mass * density(value, 0, np.exp(grid)))
            * step
        )
    found = known.over_keys(
        lambda key: jaxbn.particle_filter(key, model, series, num_particles=10_000).log_likelihood,
        30,
    )
    assert_within(*found, [np.log(mass.sum())], stderr_below=0.005)
