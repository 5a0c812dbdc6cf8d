import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxbn import Status
from jaxbn.montecarlo import tail
from jaxbn.montecarlo.estimates import shares_of, weighting
from jaxbn.montecarlo.weights import merge, summarise


def status_of(log_weights):
    log_weights = jnp.asarray(log_weights)
    return summarise(log_weights)[0].status(tail.largest(tail.lane_maxima(log_weights)))


def test_textbook_ess():
    assert summarise(jnp.log(jnp.array([0.7, 0.1, 0.1, 0.1])))[0].ess == pytest.approx(1.923077)


@pytest.mark.parametrize(("count", "expected"), [(4, 0.318182), (5, 0.295775)])
def test_textbook_running_estimate(count, expected):
    source = weighting(jnp.log(jnp.array([0.7, 0.1, 0.1, 0.42, 0.1]))[:count], None)
    event = jnp.array([0, 0, 0, 1, 0])[:count]
    assert shares_of(event, source, 2).value[1] == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("cut", [1, 3, 5])
def test_merging_equals_summarising_at_once(cut):
    log_weights = jnp.array([-np.inf, -1003.0, -1001.0, -1000.0, -1002.0, -np.inf])
    merged, _, _ = merge(summarise(log_weights[:cut])[0], summarise(log_weights[cut:])[0])
    weights = np.exp([-3, -1, 0, -2])
    assert merged.log_mean == pytest.approx(np.log(weights.sum() / 6) - 1000)
    assert merged.ess == pytest.approx(weights.sum() ** 2 / (weights**2).sum())


@pytest.mark.parametrize(
    ("log_weights", "status"),
    [
        (np.zeros(200), Status.OK),
        (np.r_[9.0, np.zeros(199)], Status.UNRELIABLE),
        (np.full(200, -np.inf), Status.NO_WEIGHT),
        (np.r_[np.nan, np.zeros(199)], Status.INVALID_INPUT),
        (np.r_[np.inf, np.zeros(199)], Status.INVALID_INPUT),
    ],
)
def test_status(log_weights, status):
    assert status_of(log_weights) == status


@pytest.mark.parametrize(
    ("shape", "status"), [(0.2, Status.OK), (0.35, Status.OK), (0.65, Status.UNRELIABLE)]
)
def test_the_tail_index_of_pareto_weights(shape, status):
    log_weights = shape * np.random.default_rng(0).exponential(size=1_000_000)
    top = tail.largest(tail.lane_maxima(log_weights))
    assert tail.tail_index(top, np.int32(1_000_000)) == pytest.approx(shape, rel=4 / 16)
    assert summarise(log_weights)[0].ess > 100
    assert status_of(log_weights) == status


def test_a_long_traced_summary_counts_every_draw_and_sees_a_last_nan():
    logs = np.random.default_rng(0).normal(size=(2, 2**14 + 5)).astype(np.float32)
    logs[0, -1], logs[1, -1] = 6, np.nan
    summary, weights = jax.jit(summarise)(logs)[0], np.exp(logs[0].astype(float) - 6)
    found = summary.shift[0], summary.total[0], summary.total_square[0]
    np.testing.assert_allclose(found, [6, weights.sum(), (weights**2).sum()], rtol=1e-5)
    assert np.isnan(summary.total[1])
