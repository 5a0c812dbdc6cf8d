"""Filters on real data beside statsmodels, and the switching filter beside a plain one."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import statsmodels.api as sm

import jaxbn
from experiments import common

KEY = jax.random.key(0)
NILE = np.loadtxt(common.CORPUS / "series/nile.csv", delimiter=",", skiprows=1, usecols=1)


def level(noise_variance: float, step_variance: float) -> jaxbn.LinearGaussian:
    return jaxbn.LinearGaussian(
        initial_mean=1000,
        initial_cov=300**2,
        transition_matrix=1,
        transition_cov=step_variance,
        observation_matrix=1,
        observation_cov=noise_variance,
    )


def peer_level(series: np.ndarray) -> sm.tsa.UnobservedComponents:
    peer = sm.tsa.UnobservedComponents(series, "llevel", loglikelihood_burn=0)
    peer.initialize_known([1000.0], [[300.0**2]])
    return peer


def nile(label: str, series: np.ndarray) -> list[list[object]]:
    """Errors in the log likelihood, and the worst errors of the means in posterior deviations."""
    model, exact = level(15099, 1469), peer_level(series).smooth([15099, 1469])

    def row(name: str, out: jaxbn.FilterResult, smoothed: np.ndarray) -> list[object]:
        filtered = (
            np.abs(out.mean[:, 0] - exact.filtered_state[0]) / exact.filtered_state_cov[0, 0] ** 0.5
        )
        smoothing = (
            np.abs(smoothed[:, 0] - exact.smoothed_state[0]) / exact.smoothed_state_cov[0, 0] ** 0.5
        )
        return [
            f"{label}: {name}",
            *map(float, (abs(out.log_likelihood - exact.llf), filtered.max(), smoothing.max())),
        ]

    out = jaxbn.particle_filter(KEY, model, series, num_particles=10_000, keep_history=True)
    rows = [
        row("Kalman", jaxbn.kalman_filter(model, series), jaxbn.kalman_smoother(model, series).mean)
    ]
    for method in ("backward", "ancestors"):
        paths = jaxbn.smooth(jax.random.key(1), model, out, num_paths=500, method=method)
        rows.append(row(f"particles, {method}", out, paths.mean(axis=0)))
    return rows


def nile_by_gradient() -> list[object]:
    def loss(log_variances: jax.Array, key: jax.Array) -> jax.Array:
        return -jaxbn.particle_filter(
            key, level(*jnp.exp(log_variances)), NILE, num_particles=2000
        ).log_likelihood

    optimiser = optax.adam(optax.cosine_decay_schedule(0.15, 200))

    def step(carry: tuple, key: jax.Array) -> tuple:
        updates, state = optimiser.update(jax.grad(loss)(carry[0], key), carry[1])
        return (carry[0] + updates, state), None

    start = jnp.log(jnp.array([5000.0, 10_000.0]))
    (found, _), _ = jax.lax.scan(step, (start, optimiser.init(start)), jax.random.split(KEY, 200))
    peer = peer_level(NILE)
    values = (
        peer.loglike(np.exp(np.asarray(start))),
        peer.loglike(np.exp(np.asarray(found))),
        peer.fit(disp=False).llf,
    )
    return ["Nile", *(f"{value:.3f}" for value in values)]


def growth() -> list[object]:
    output = np.loadtxt(
        common.CORPUS / "series/us_macrodata.csv", delimiter=",", skiprows=1, usecols=2
    )
    series = 100 * np.diff(np.log(output))
    peer = sm.tsa.MarkovRegression(series, 2, switching_variance=True).fit()
    model = jaxbn.SwitchingLinearGaussian(
        initial_probs=peer.initial_probabilities,
        switch_probs=peer.regime_transition[:, :, 0].T,
        initial_mean=0,
        initial_cov=0,
        transition_matrix=[0, 0],
        transition_cov=[0, 0],
        observation_matrix=[0, 0],
        observation_offset=peer.params[2:4],
        observation_cov=peer.params[4:6],
    )
    out = jaxbn.switching_filter(KEY, model, series, num_particles=20_000)
    return [
        "US growth",
        float(abs(out.log_likelihood - peer.llf)),
        float(np.abs(out.regime_probs - peer.filtered_marginal_probabilities).max()),
    ]


def at_equal_time() -> list[list[object]]:
    """Tracking in the plane, with quiet and manoeuvring regimes."""
    motion = np.kron(np.eye(2), [[1, 1], [0, 1]])
    model = jaxbn.SwitchingLinearGaussian(
        initial_probs=[0.8, 0.2],
        switch_probs=[[0.95, 0.05], [0.2, 0.8]],
        initial_mean=np.zeros(4),
        initial_cov=np.eye(4),
        transition_matrix=[motion] * 2,
        transition_cov=[0.01 * np.eye(4), np.eye(4)],
        observation_matrix=[np.eye(4)[::2]] * 2,
        observation_cov=[np.eye(2)] * 2,
    )
    series = jaxbn.simulate(KEY, model, num_steps=100).observations
    truth = jaxbn.switching_filter(KEY, model, series, num_particles=20_000)

    def measure(method: object, count: int) -> list[object]:
        run = jax.jit(lambda key: method(key, model, series, num_particles=count))
        outs = [run(jax.random.key(seed)) for seed in range(1, 21)]
        errors = [
            (
                out.log_likelihood - truth.log_likelihood,
                getattr(out.mean, "state", out.mean) - truth.mean,
                out.regime_probs - truth.regime_probs,
            )
            for out in outs
        ]
        seconds = common.best_time(lambda: jax.block_until_ready(run(KEY)))
        return [
            method.__name__,
            count,
            seconds,
            *(float(np.sqrt(np.mean(np.square(part)))) for part in zip(*errors, strict=True)),
        ]

    switching, trial = measure(jaxbn.switching_filter, 1000), measure(jaxbn.particle_filter, 10_000)
    return [
        switching,
        measure(jaxbn.particle_filter, round(10_000 * switching[2] / trial[2] / 64) * 64),
    ]


if __name__ == "__main__":
    common.print_machine("statsmodels")
    gaps = np.where((np.arange(100) // 20) % 2 == 1, np.nan, NILE)
    common.print_table(
        ["", "log likelihood", "filtered mean", "smoothed mean"],
        nile("Nile", NILE) + nile("with gaps", gaps),
    )
    common.print_table(["", "log likelihood", "regime probability"], [growth()])
    common.print_table(
        ["root mean square error", "particles", "seconds", "log likelihood", "mean", "regimes"],
        at_equal_time(),
    )
    common.print_table(
        ["log likelihood", "at the start", "after gradient ascent", "Kalman maximum"],
        [nile_by_gradient()],
    )
