"""What only a large filter does: quicker normals, and spare particles."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxbn
from jaxbn.montecarlo import quick_normals
from jaxbn.montecarlo.particle_keys import for_each_particle
from jaxbn.montecarlo.quick_normals import with_quick_normals
from tests.filtering import known
from tests.reference import assert_within

COUNT, SERIES = 2**15 + 1, [0.5, 2.0, np.nan, -1.0, 0.3]


@pytest.mark.parametrize("x64", [False, True])
def test_quick_normals_are_independent_standard_normals(key, x64):
    def draw(key):
        first, second = jax.random.split(key)
        return jnp.append(jax.random.normal(first, (2,)), jax.random.normal(second))

    with jax.enable_x64(x64):
        quick, plain = (
            np.asarray(jax.jit(for_each_particle, static_argnums=(0, 2))(its, key, 300_000))
            for its in (with_quick_normals(draw), draw)
        )
    assert quick.dtype == plain.dtype
    assert not np.allclose(quick, plain), "JAX's normal was not recognised"
    assert stats.kstest(quick.ravel(), "norm").pvalue > 1e-3
    assert abs((abs(quick) > 3.5).sum() - 418.7) < 4 * 418.7**0.5
    both = np.hstack([quick[1:], quick[:-1], quick[1:] ** 2])
    assert abs(np.corrcoef(both.T) - np.eye(9)).max() < 0.01


def test_their_logarithm_has_all_its_digits():
    values = np.append(np.geomspace(2.0**-41, 1 - 2.0**-41, 5000), 2.0 ** -np.arange(0.5, 9))
    with jax.enable_x64(True):
        found = quick_normals._log(jnp.asarray(values))  # noqa: SLF001
    np.testing.assert_allclose(found, np.log(values), rtol=2e-15)


@jax.jit
def _normal(key):
    return 5 + jax.random.uniform(key)


@pytest.mark.parametrize(
    "other",
    [
        _normal,
        jax.random.uniform,
        jax.jit(jax.random.normal),
        jax.checkpoint(jax.random.normal),
        lambda key: jax.lax.cond(True, jax.random.normal, lambda _: 0.0, key),
        lambda key: jax.vmap(jax.random.normal)(jax.random.split(key, 1)),
        lambda key: jax.vmap(jax.random.normal)(jax.random.split(key, 3)),
    ],
)
def test_normals_beside_any_other_draw_are_left_alone(key, other):
    def draw(key):
        return jnp.append(jax.random.normal(key), other(key))

    run = jax.jit(for_each_particle, static_argnums=(0, 2))
    np.testing.assert_array_equal(run(with_quick_normals(draw), key, 8), run(draw, key, 8))


@pytest.mark.slow
def test_a_large_filter_inside_a_users_shard_map(key):
    def log_likelihood(series):
        return jaxbn.particle_filter(key, known.Walk(), series, num_particles=COUNT).log_likelihood

    mesh, spec = jax.make_mesh((2,), ("a",), (jax.sharding.AxisType.Auto,)), jax.P("a")
    split = jax.shard_map(
        lambda rows: log_likelihood(rows[0])[None], mesh=mesh, in_specs=spec, out_specs=spec
    )
    exact = jaxbn.kalman_filter(known.linear_walk(), SERIES).log_likelihood
    np.testing.assert_allclose(jax.jit(split)(np.array([SERIES] * 2)), exact, atol=0.05)


def test_spare_particles_are_never_seen(key):
    def summary(particles, weights):
        return len(particles), weights.sum()

    options = {"num_particles": COUNT, "summary": summary}
    out = jaxbn.particle_filter(key, known.Walk(), SERIES, keep_history=True, **options)
    exact = jaxbn.kalman_filter(known.linear_walk(), SERIES)
    assert out.resampled.any()
    assert_within(out.mean, out.mean_stderr, exact.mean[:, 0], stderr_below=0.03)
    assert_within(
        out.log_likelihood, out.log_likelihood_stderr, exact.log_likelihood, stderr_below=0.02
    )
    np.testing.assert_allclose(out.summary, [[COUNT] * 5, [1] * 5], rtol=1e-5)
    assert out.history.particles.shape == (5, COUNT)
    assert out.history.ancestors.max() < COUNT
    np.testing.assert_allclose(np.exp(out.state.log_weights).sum(), 1, rtol=1e-5)

    state, _ = jaxbn.filter_init(jax.random.fold_in(key, 0), known.Walk(), SERIES[0], **options)
    state, _ = jaxbn.filter_step(jax.random.fold_in(key, 1), known.Walk(), state, SERIES[1])
    np.testing.assert_allclose(state.particles, out.history.particles[1], atol=1e-5)


@pytest.mark.slow
def test_spares_take_no_share_of_an_even_likelihood_or_its_gradient(key):
    def log_likelihood(noise):
        model = known.Walk(q=0.0, r=noise)
        options = {"num_particles": COUNT, "ess_threshold": 1, "look_ahead": lambda *_: 0.0}
        return jaxbn.particle_filter(key, model, [0.0, 1.0, 1.0], **options).log_likelihood

    def exact(noise):
        return jaxbn.kalman_filter(known.linear_walk(0.0, noise), [0.0, 1.0, 1.0]).log_likelihood

    found, expected = (jax.jit(jax.value_and_grad(its))(1e4) for its in (log_likelihood, exact))
    np.testing.assert_allclose(found, expected, rtol=1e-4)
