"""Kalman results against conditioning the whole series at once, for covariances of every rank."""

import dataclasses
import itertools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbn
from jaxbn import JaxbnError, Status
from tests.filtering import known
from tests.reference import assert_within

STEPS = 25


def joint_roots(p, steps):
    """All states and all observations, as means and as linear maps of independent normals."""
    a, h = p["transition_matrix"], p["observation_matrix"]
    size, sensors = h.shape[1], len(h)
    noise = np.eye(steps * (size + sensors)).reshape(steps, size + sensors, -1)
    means, roots = [p["initial_mean"]], [p["initial_root"] @ noise[0, :size]]
    for step in range(1, steps):
        means.append(a @ means[-1])
        roots.append(a @ roots[-1] + p["transition_root"] @ noise[step, :size])
    means, roots = np.array(means), np.array(roots)
    return means, roots, means @ h.T, h @ roots + p["observation_root"] @ noise[:, size:]


def dense(p, series):
    """The log density, or NaN if there is none, and the smoothed means and covariances."""
    means, roots, expected, sensed = joint_roots(p, len(series))
    is_seen = ~np.isnan(series)
    left, scales, right = np.linalg.svd(sensed[is_seen], full_matrices=False)
    kept = scales > 1e-11 * max(scales.max(), 1)
    whitened = left[:, kept].T @ (series - expected)[is_seen] / scales[kept]
    rest = roots - roots @ right[kept].T @ right[kept]
    log_density = -(whitened @ whitened + kept.sum() * np.log(2 * np.pi)) / 2
    return (
        log_density - np.log(scales).sum() if kept.all() else np.nan,
        means + roots @ right[kept].T @ whitened,
        rest @ rest.swapaxes(1, 2),
    )


def fields(p):
    roots = {name: p[name] for name in p if name.endswith("root")}
    covs = {name.replace("root", "cov"): root @ root.T for name, root in roots.items()}
    return {name: p[name] for name in p if name not in roots} | covs


def random_case(ranks, seed=0):
    rng = np.random.default_rng([*ranks, seed])
    move = np.linalg.qr(rng.normal(size=(3, 3)))[0] * rng.uniform(0.6, 1, 3)
    p = {
        "initial_mean": rng.normal(size=3),
        "transition_matrix": move * (np.arange(3) < 2 + seed % 2),
        "observation_matrix": rng.normal(size=(2, 3)),
    }
    parts = zip(("initial", "transition", "observation"), (3, 3, 2), ranks, strict=True)
    for name, size, rank in parts:
        p[f"{name}_root"] = rng.normal(size=(size, size)) * (np.arange(size) < rank)
    *_, expected, sensed = joint_roots(p, STEPS)
    series = expected + sensed @ rng.normal(size=sensed.shape[-1])
    series[rng.random(series.shape) < 0.25] = np.nan
    return p, series


def arma(theta, gaps=0.2):
    move, shock = np.array([[0.7, 1], [0, 0]]), np.array([[1, 0], [theta, 0]]) * 1.3**0.5
    stationary = np.linalg.solve(np.eye(4) - np.kron(move, move), (shock @ shock.T).ravel())
    p = {
        "initial_mean": np.zeros(2),
        "initial_root": np.linalg.cholesky(stationary.reshape(2, 2)),
        "transition_matrix": move,
        "transition_root": shock,
        "observation_matrix": np.array([[1.0, 0]]),
        "observation_root": np.zeros((1, 1)),
    }
    rng, sensed = np.random.default_rng(1), joint_roots(p, 120)[3]
    series = sensed @ rng.normal(size=sensed.shape[-1])
    return p, np.where(rng.random(series.shape) < gaps, np.nan, series)


EVERY_RANK = list(itertools.product(range(4), range(4), range(3)))
jitted_smoother = jax.jit(jaxbn.kalman_smoother)


def assert_smoothed(out, p, series, tolerance):
    log_density, means, covs = dense(p, series)
    np.testing.assert_allclose(out.mean, means, atol=tolerance)
    np.testing.assert_allclose(out.cov, covs, atol=tolerance)
    assert np.isnan(log_density) or abs(out.log_likelihood - log_density) < 10 * tolerance


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_models_of_every_rank_with_gaps(seed):
    for ranks in EVERY_RANK:
        p, series = random_case(ranks, seed)
        model = jaxbn.LinearGaussian(**fields(p))
        if (seed, ranks) == (1, (3, 1, 0)):  # the limit that docs/filters.md gives
            with pytest.raises(JaxbnError, match="leaves it no variance"):
                jaxbn.kalman_smoother(model, series)
            series = series[:12]
        assert_smoothed(jaxbn.kalman_smoother(model, series), p, series, 2e-5)
        filtered = jaxbn.kalman_filter(model, series)
        _, means, covs = dense(p, series[:9])
        np.testing.assert_allclose(filtered.mean[8], means[8], atol=2e-5)
        np.testing.assert_allclose(filtered.cov[8], covs[8], atol=2e-5)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_in_float32_a_model_with_a_density_is_right_and_no_other_is_ok(seed):
    for ranks in EVERY_RANK:
        p, series = random_case(ranks, seed)
        out = jitted_smoother(jaxbn.LinearGaussian(**fields(p)), series)
        if np.isnan(dense(p, series)[0]):
            assert out.status != Status.OK, ranks
        elif out.status == Status.OK or ranks[2] == 2:
            assert out.status == Status.OK, ranks
            assert_smoothed(out, p, series, 2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("theta", [0.1, 0.4, 0.65, 0.8])
def test_an_arma_model(key, theta):
    p, series = arma(theta)
    model = jaxbn.LinearGaussian(**fields(p))
    assert_smoothed(jaxbn.kalman_smoother(model, series), p, series, 2e-6)
    assert_smoothed(out := jitted_smoother(model, series), p, series, 1e-4)
    assert out.status == Status.OK
    one_regime = {name: v if "initial" in name else v[None] for name, v in fields(p).items()}
    switching = jaxbn.SwitchingLinearGaussian(initial_probs=[1], switch_probs=[[1]], **one_regime)
    out = jaxbn.switching_filter(key, switching, series, num_particles=2, keep_history=True)
    log_density, means, covs = dense(p, series)
    assert out.log_likelihood == pytest.approx(log_density, abs=1e-3)
    paths = np.float64(jaxbn.smooth(key, switching, out, num_paths=4000, method="ancestors").state)
    variances = np.diagonal(covs, axis1=1, axis2=2)
    assert_within(paths.mean(axis=0), (variances / 4000) ** 0.5 + 1e-5, means, sigmas=5)
    np.testing.assert_allclose(paths.var(axis=0), variances, rtol=0.12, atol=1e-6)


def test_an_observation_that_the_model_fixes_must_agree():
    walk = known.linear_walk(q=0, r=0)
    out = jaxbn.kalman_smoother(walk, [1.5, 1.5, 1.5])
    assert out.log_likelihood == pytest.approx(-(1.5**2 + np.log(2 * np.pi)) / 2)
    with pytest.raises(JaxbnError, match="step 2 is impossible"):
        jaxbn.kalman_filter(walk, [1.5, 1.5, 1.6])
    out = jax.jit(jaxbn.kalman_filter)(walk, np.array([1.5, 1.5, 1.6]))
    assert (out.status, out.failed_step, out.log_likelihood) == (Status.NO_WEIGHT, 2, -np.inf)


def figures(log_density, means, covs):
    return jnp.stack([log_density, means[0, 1], means[9, 0], covs[0, 1, 1], covs[9, 0, 1]])


@jax.jit
def derivatives(values, direction, series):
    def smoothed(step):
        moved = jax.tree.map(lambda value, change: value + step * change, values, direction)
        out = jaxbn.kalman_smoother(jaxbn.LinearGaussian(**moved), series)
        return figures(out.log_likelihood, out.mean, out.cov)

    return jax.jacrev(smoothed)(0.0)


def by_differences(p, direction, series, step):
    def at(size):
        moved = {name: value + size * direction[name] for name, value in fields(p).items()}
        for name in [name for name in moved if name.endswith("cov")]:
            scales, axes = np.linalg.eigh(moved.pop(name))
            moved[name.replace("cov", "root")] = axes * scales.clip(min=0) ** 0.5
        log_density, means, covs = dense(moved, series)
        return np.array([log_density, means[0, 1], means[9, 0], covs[0, 1, 1], covs[9, 0, 1]])

    return (4 * at(step) - 3 * at(0) - at(2 * step)) / (2 * step)


@pytest.mark.slow
@pytest.mark.parametrize(
    "ranks", [(3, 3, 2), (3, 0, 2), (0, 0, 2), (1, 1, 2), (3, 2, 1), (3, 3, 0)]
)
def test_derivatives_in_directions_that_raise_the_rank(ranks):
    p, series = random_case(ranks, 1)
    direction = fields(random_case((3, 3, 2), 5)[0])
    expected = by_differences(p, direction, series, 1e-6)
    np.testing.assert_allclose(
        derivatives(fields(p), direction, series), expected, rtol=3e-3, atol=3e-3
    )


def test_derivatives_after_a_very_wide_start():
    p, series = random_case((3, 3, 2), 1)
    p["initial_root"] = 1e3 * np.eye(3)
    direction = fields(random_case((3, 3, 2), 5)[0])
    expected = by_differences(p, direction, series, 1e-5)
    np.testing.assert_allclose(
        derivatives(fields(p), direction, series), expected, rtol=1e-2, atol=1e-2
    )


@pytest.mark.slow
def test_first_and_second_derivatives_at_zero_variance(key):
    series = np.arange(5.0)
    inverse, change = np.linalg.inv(1 + np.eye(5)), np.minimum.outer(series, series)
    turn, pull = inverse @ change, inverse @ series
    first = (pull @ change @ pull - np.trace(turn)) / 2
    second = np.trace(turn @ turn) / 2 - pull @ change @ turn @ pull

    def kalman(q):
        return jaxbn.kalman_filter(known.linear_walk(q=q), series).log_likelihood

    def switching(q):
        model = dataclasses.replace(known.switching_walk(), transition_cov=jnp.full(2, q))
        out = jaxbn.switching_filter(key, model, series, num_particles=2)
        return out.log_likelihood

    assert jax.grad(kalman)(0.0) == pytest.approx(first, rel=1e-4)
    assert jax.hessian(kalman)(0.0) == pytest.approx(second, rel=1e-4)
    assert jax.grad(switching)(0.0) == pytest.approx(first, rel=1e-4)
    assert jax.grad(lambda qs: jax.vmap(kalman)(qs).sum())(jnp.zeros(2))[1] == pytest.approx(
        first, rel=1e-4
    )


@pytest.mark.slow
def test_float64_data_with_a_large_offset():
    series, offset = np.random.default_rng(0).normal(size=200).cumsum() * 0.05, 5_400_000.3
    near = jaxbn.kalman_smoother(known.linear_walk(q=0.0025, r=0.04), series)
    model = known.linear_walk(q=0.0025, r=0.04, mean=offset)
    copies = pickle.loads(pickle.dumps(model)), dataclasses.replace(model, observation_cov=0.04)
    for same in (model, *copies):
        far = jaxbn.kalman_smoother(same, series + offset)
        np.testing.assert_allclose(far.mean - offset, near.mean, atol=1e-6)
        assert far.log_likelihood == pytest.approx(float(near.log_likelihood), abs=1e-4)
    assert isinstance(near.mean, jax.Array)
    assert jitted_smoother(model, series + offset).status == Status.UNRELIABLE


@pytest.mark.parametrize(("level", "drift", "has_gap"), [(5.4e6, 0, True), (0, 86400.0, False)])
def test_a_leap_or_a_drift_does_not_excuse_rounding_the_result(level, drift, has_gap):
    model = jaxbn.LinearGaussian(
        initial_mean=0,
        initial_cov=1e14,
        transition_matrix=1,
        transition_offset=drift,
        transition_cov=1e-2,
        observation_matrix=1,
        observation_cov=1e-8,
    )
    series = level + drift * np.arange(99) + 0.1 * np.random.default_rng(0).normal(size=99).cumsum()
    series[0] = np.nan if has_gap else series[0]
    for run in (jaxbn.kalman_filter, jaxbn.kalman_smoother):
        np.testing.assert_allclose(run(model, series).mean[1:, 0], series[1:], rtol=0, atol=1e-4)
