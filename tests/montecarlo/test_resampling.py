import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxbn.montecarlo.resampling import SCHEMES, resample_indices

resample = jax.jit(resample_indices, static_argnums=(2, 3))


def copies(key, weights, count, scheme, runs=20_000):
    indices = jax.vmap(lambda key: resample(key, jnp.array(weights), count, scheme))(
        jax.random.split(key, runs)
    )
    return (np.asarray(indices)[..., None] == np.arange(len(weights))).sum(axis=1)


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize(
    ("weights", "count"), [([0.55, 0.3, 0.1, 0.05], 4), ([0, 0.07, 0, 0.6, 0.33, 0], 9)]
)
def test_mean_copies_are_proportional(key, scheme, weights, count):
    counts = copies(key, weights, count, scheme)
    error = np.abs(counts.mean(axis=0) - count * np.array(weights))
    assert np.all(error <= 4 * counts.std(axis=0) / np.sqrt(len(counts)))


@pytest.mark.parametrize(
    ("scheme", "variance"),
    [("systematic", 0.16), ("stratified", 0.16 + 0.24), ("residual", 0.16), ("multinomial", 0.84)],
)
def test_each_scheme_has_its_own_variance(key, scheme, variance):
    # The second weight covers [2.2, 3.4): 0.8 of one stratum and 0.4 of the next.
    assert copies(key, [0.55, 0.3, 0.1, 0.05], 4, scheme)[:, 1].var() == pytest.approx(
        variance, rel=0.05
    )


@pytest.mark.slow
@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("layout", ["after", "between"])
def test_millions_of_float32_weights(key, scheme, layout):
    size = 4_000_000
    positive = np.arange(size) < 3_000_000 if layout == "after" else np.arange(size) % 4 != 3
    indices = np.asarray(resample(key, jnp.asarray(positive / 3e6, jnp.float32), size, scheme))
    assert positive[indices].all()
    counts = np.bincount(indices, minlength=size)[positive]
    np.testing.assert_allclose(
        counts.reshape(10, -1).mean(axis=1), 4 / 3, atol=4 * np.sqrt(4 / 3 / 3e5)
    )
    if scheme == "systematic":
        assert set(np.unique(counts)) == {1, 2}
