import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxbn.montecarlo.categorical import search, thresholds

TOP = 2**31 - 1


def drawn(row, uniforms):
    cuts = jnp.asarray(thresholds(np.array([row], float))).ravel()
    uniforms = jnp.asarray(uniforms, jnp.int32)
    return np.asarray(search(cuts, jnp.zeros_like(uniforms), jnp.int32(len(row)), uniforms))


@pytest.mark.parametrize(
    "row",
    [[0, 0.3, 0.7], [0.3, 0.7, 0], [0.3, 0, 0.7], [0, 0, 1, 0, 0], [0, *[0.1] * 10, 0], [1.0]],
)
def test_a_zero_is_never_drawn_even_at_the_edges(row):
    cuts = thresholds(np.array(row, float)).astype(np.int64)
    edges = np.clip(np.concatenate([[0, TOP], cuts - 1, cuts, cuts + 1]), 0, TOP)
    assert set(drawn(row, edges)) == set(np.flatnonzero(row))


@given(st.lists(st.sampled_from([0, 1e-9, 1e-4, 0.1, 1, 3]), min_size=1, max_size=200).filter(any))
def test_widths_match_probabilities(weights):
    row = np.array(weights) / sum(weights)
    widths = np.diff(thresholds(row).astype(np.int64), prepend=-1)
    assert widths.sum() == 2**31
    assert not widths[row == 0].any()
    np.testing.assert_allclose(widths / 2**31, row, atol=2e-7, rtol=0)


def test_a_tiny_last_probability_survives_float32():
    assert np.diff(thresholds(np.array([1 - 1e-8, 1e-8], np.float32)))[0] == round(1e-8 * 2**31)


@pytest.mark.parametrize("size", [2, 3, 5, 8, 21, 1000])
def test_search_agrees_with_numpy_traced_or_not(size):
    rng = np.random.default_rng(size)
    row, uniforms = rng.dirichlet(np.ones(size)), rng.integers(0, TOP, 2000)
    np.testing.assert_array_equal(drawn(row, uniforms), np.searchsorted(thresholds(row), uniforms))
    np.testing.assert_array_equal(jax.jit(thresholds)(row), thresholds(row))
