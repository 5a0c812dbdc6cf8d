"""Linear models whose matrices vary by step."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import multivariate_normal

import jaxbn
from jaxbn import JaxbnError
from tests.filtering import known

TIMES, SERIES = np.array([0.0, 0.3, 2.0, 2.5, 4.0]), np.array([0.2, -0.1, 1.5, 2.4, 3.0])
GAPS = np.diff(TIMES, prepend=np.nan)


def moving(strength=0.7):
    return jaxbn.LinearGaussian(
        initial_mean=[0, 0],
        initial_cov=np.eye(2),
        transition_matrix=lambda gap: [[1, gap], [0, 1]],
        transition_cov=lambda gap: (
            strength * jnp.array([[gap**3 / 3, gap**2 / 2], [gap**2 / 2, gap]])
        ),
        observation_matrix=[1, 0],
        observation_cov=0.5,
    )


def position_cov(times, strength=0.7):
    """Of integrated Brownian motion."""
    early, late = np.minimum.outer(times, times), np.maximum.outer(times, times)
    return 1 + early * late + strength * early**2 * (late / 2 - early / 6)


def log_likelihood(strength=0.7):
    return multivariate_normal.logpdf(SERIES, cov=position_cov(TIMES, strength) + np.eye(5) / 2)


@pytest.mark.slow
def test_uneven_gaps_filter_smooth_and_forecast(key):
    cov = position_cov(np.r_[TIMES, 6.0])
    gain = cov[:, :5] @ np.linalg.inv(cov[:5, :5] + np.eye(5) / 2)
    out = jaxbn.kalman_smoother(moving(), SERIES, inputs=GAPS)
    assert out.log_likelihood == pytest.approx(log_likelihood(), abs=1e-5)
    np.testing.assert_allclose(out.mean[:, 0], (gain @ SERIES)[:5], atol=1e-5)
    ahead = jaxbn.forecast(key, moving(), out, num_steps=1, num_paths=40_000, inputs=[2.0]).states
    assert ahead[:, 0, 0].mean() == pytest.approx((gain @ SERIES)[5], abs=0.05)
    assert ahead[:, 0, 0].var() == pytest.approx((cov - gain @ cov[:5])[5, 5], rel=0.03)
    out = jaxbn.particle_filter(key, moving(), SERIES, inputs=GAPS, num_particles=20_000)
    assert abs(out.log_likelihood - log_likelihood()) < 4 * out.log_likelihood_stderr < 0.15


@pytest.mark.slow
def test_the_gradient_reaches_what_a_function_closes_over():
    slope = jax.grad(lambda x: jaxbn.kalman_filter(moving(x), SERIES, inputs=GAPS).log_likelihood)
    assert slope(0.7) == pytest.approx(
        (log_likelihood(0.701) - log_likelihood(0.699)) / 0.002, rel=1e-3
    )


@pytest.mark.slow
def test_a_changed_closure_is_never_stale():
    noise = [1.0]
    model = known.linear_walk(r=lambda _: noise[0])
    for noise[0] in (1.0, 3.0):
        out = jaxbn.kalman_filter(model, [2.0], inputs=[0])
        assert out.mean[0, 0] == pytest.approx(2 / (1 + noise[0]))


@pytest.mark.slow
def test_a_regression_whose_sensor_varies_is_smoothed():
    rows = np.column_stack([np.ones(5), TIMES])
    model = jaxbn.LinearGaussian(
        initial_mean=[0, 0],
        initial_cov=np.eye(2),
        transition_matrix=np.eye(2),
        transition_cov=np.zeros((2, 2)),
        observation_matrix=lambda row: row,
        observation_cov=1,
    )
    weights = np.linalg.inv(rows.T @ rows + np.eye(2)) @ rows.T

    def first_mean(series):
        return jaxbn.kalman_smoother(model, series, inputs=rows).mean[0]

    np.testing.assert_allclose(first_mean(SERIES), weights @ SERIES, atol=1e-5)
    np.testing.assert_allclose(jax.jacobian(first_mean)(SERIES), weights, atol=1e-4)


@pytest.mark.slow
def test_a_switching_model_by_step(key):
    fields = vars(known.switching_walk()) | {"transition_cov": lambda gap: gap * jnp.ones(2)}
    model = jaxbn.SwitchingLinearGaussian(**fields)
    out = jaxbn.switching_filter(key, model, [1, 0, 2], inputs=[5.0, 1.0, 9.0], num_particles=100)
    assert (out.log_likelihood, out.mean[-1, 0]) == pytest.approx((-5.194792, 1.830189), abs=1e-4)


@pytest.mark.slow
def test_inputs_that_32_bits_cannot_hold(key):
    def traced(model, inputs):
        return jax.jit(lambda: jaxbn.kalman_filter(model, SERIES, inputs=inputs))()

    seasonal = known.linear_walk(r=lambda time: 2 + jnp.cos(time / 100))
    times = 1.7e9 + 50 * np.arange(5)
    assert jaxbn.kalman_filter(seasonal, SERIES, inputs=times).status == jaxbn.Status.OK
    assert traced(seasonal, times).status == jaxbn.Status.UNRELIABLE
    with pytest.warns(jaxbn.JaxbnWarning, match="64"):
        jaxbn.particle_filter(key, seasonal, SERIES, inputs=times, num_particles=1000)
    with pytest.raises(JaxbnError, match="does not fit in 32 bits"):
        traced(seasonal, (1000 * times).astype(int))
    cubic = known.linear_walk(q=lambda gap: gap**3 / 1700.0**3)
    expected = float(jaxbn.kalman_filter(known.linear_walk(), SERIES).log_likelihood)
    assert traced(cubic, np.full(5, 1700)).log_likelihood == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jaxbn.kalman_filter(moving(), SERIES), "function of each step's inputs"),
        (
            lambda: jaxbn.kalman_filter(moving(), SERIES, inputs=-GAPS),
            "At each step, transition_cov must",
        ),
        (lambda: known.linear_walk(q=np.ones((5, 1, 1))), "To vary a matrix by step"),
        (
            lambda: jaxbn.kalman_filter(known.linear_walk(q=lambda _: np.eye(2)), [1], inputs=[1]),
            r"transition_cov has shape \(2, 2\)",
        ),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(JaxbnError, match=message):
        call()
