"""The bootstrap filter on stochastic volatility, beside particles, cuthbert and smcjax.

Usage: python -m experiments.benchmarks.filter_speed PYTHON_WITH_PARTICLES PYTHON_WITH_SMCJAX
Those two peers each need an environment of their own. Every contender has a process of its own, and
they take turns, on the GBP/USD returns with systematic resampling at half ESS. With no arguments,
it gives what the error bars cost.
"""

import contextlib
import json
import subprocess
import sys
from collections.abc import Callable

import numpy as np

from experiments import common

MU, RHO, SIGMA = -1.02, 0.9702, 0.178
SPREAD = SIGMA / (1 - RHO**2) ** 0.5

ROUNDS = 5

Filter = Callable[[], float]  # runs once, and gives the log likelihood


def returns() -> np.ndarray:
    rates = np.loadtxt(
        common.CORPUS / "series/GBP_vs_USD_9798.txt", skiprows=2, usecols=3, comments="(C)"
    )
    return 100 * np.diff(np.log(rates))


def with_jaxbn(series: np.ndarray, count: int) -> Filter:
    import jax

    import jaxbn

    model, key = jaxbn.StochasticVolatility(mu=MU, rho=RHO, sigma=SIGMA), jax.random.key(0)
    return lambda: float(
        jaxbn.particle_filter(key, model, series, num_particles=count).log_likelihood
    )


def with_particles(series: np.ndarray, count: int) -> Filter:
    import particles
    from particles import state_space_models as models

    def run() -> float:
        bootstrap = models.Bootstrap(ssm=models.StochVol(mu=MU, rho=RHO, sigma=SIGMA), data=series)
        smc = particles.SMC(fk=bootstrap, N=count, resampling="systematic", ESSrmin=0.5)
        smc.run()
        return float(smc.logLt)

    return run


def move(key, state):
    import jax

    return MU + RHO * (state - MU) + SIGMA * jax.random.normal(key, state.shape)


def log_density(observation, state):
    import jax.numpy as jnp

    return (-0.5 * (float(np.log(2 * np.pi)) + state + observation**2 * jnp.exp(-state))).sum()


def with_cuthbert(series: np.ndarray, count: int) -> Filter:
    import cuthbert
    import jax
    from cuthbert.smc import particle_filter
    from cuthbertlib.resampling import adaptive, systematic

    built = particle_filter.build_filter(
        lambda key: MU + SPREAD * jax.random.normal(key),
        lambda key, state, _: move(key, state),
        lambda _, state, observation: log_density(observation, state),
        count,
        adaptive.ess_decorator(systematic.resampling, 0.5),
    )

    @jax.jit  # returning only the likelihood lets XLA drop the history
    def run(key, series):
        first, rest = jax.random.split(key)
        return cuthbert.filter(
            built, series, built.init_prepare(key=first), key=rest
        ).log_normalizing_constant[-1]

    return lambda: float(run(jax.random.key(0), series))


def with_smcjax(series: np.ndarray, count: int) -> Filter:
    import jax
    import smcjax

    def start(key, count):
        return MU + SPREAD * jax.random.normal(key, (count, 1))

    @jax.jit
    def run(key, series):
        return smcjax.bootstrap_filter(
            key, start, move, log_density, series[:, None], count
        ).marginal_loglik

    return lambda: float(run(jax.random.PRNGKey(0), series))


def serve(name: str, bits: str) -> None:
    """Runs once for each line of input, which gives the particles and the copies of the series."""
    if name != "particles":
        import jax

        jax.config.update("jax_enable_x64", bits == "64")
    runs = {}
    for line in sys.stdin:
        count, repeats = map(int, line.split())
        series = np.tile(returns(), repeats)
        if line not in runs:
            runs[line] = globals()[f"with_{name}"](series, count)
        seconds, log_likelihood = common.timed(runs[line])
        found = {"seconds": seconds, "rate": len(series) * count / seconds / 1e6}
        print(
            json.dumps(found | {"log": log_likelihood, "MB": common.peak_megabytes()}), flush=True
        )


@contextlib.contextmanager
def contender(name: str, bits: int, python: str = sys.executable):
    command = [python, __file__, "--serve", name, str(bits)]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(command, text=True, env=common.environment(), **pipes) as process:

        def run(count: int, repeats: int = 1) -> dict[str, float]:
            print(count, repeats, file=process.stdin, flush=True)
            return json.loads(process.stdout.readline())

        yield run


def cost_of_error_bars() -> None:
    """Against the same program without them or the status, which the compiler then drops."""
    import jax

    import jaxbn
    from jaxbn.core.workers import outermost_jit

    def run(key, model, series, count, whole):
        out = jaxbn.particle_filter(key, model, series, num_particles=count)
        return out if whole else (out.increments, out.mean, out.variance, out.ess, out.resampled)

    compiled = outermost_jit(run, "count", "whole", one_core=False, guard_reductions=True)
    given = jax.random.key(0), jaxbn.StochasticVolatility(mu=MU, rho=RHO, sigma=SIGMA), returns()

    def seconds(count, whole):
        return common.timed(lambda: jax.block_until_ready(compiled(*given, count, whole)))[0]

    rows = []
    for count, repeats in ((1000, 100), (100_000, 15)):
        turns = np.array(
            [[seconds(count, whole) for whole in (False, True)] for _ in range(repeats)]
        )
        rows.append([f"{count:,}", *np.median(turns, axis=0), np.median(turns[:, 1] / turns[:, 0])])
    common.print_table(["particles", "without, s", "with, s", "median ratio"], rows)


def compare(runs: dict[str, Callable], count: int) -> None:
    """The ratios are of jaxbn to each peer, round by round."""
    firsts = {
        name: run(count) for name, run in runs.items() if count < 10**4 or "particles" not in name
    }
    rounds = [{name: run(count) for name, run in runs.items()} for _ in range(ROUNDS)]
    rates = {name: np.array([its[name]["rate"] for its in rounds]) for name in runs}

    def row(name: str) -> list[object]:
        ratios = [
            common.with_range(rates[f"jaxbn, float{bits}"] / rates[name]) for bits in (32, 64)
        ]
        first = firsts[name]["seconds"] if name in firsts else ""
        shown = ["", ""] if "jaxbn" in name else ratios
        return [name, np.median(rates[name]), *shown, first, f"{rounds[0][name]['log']:.2f}"]

    header = ["M particle steps/s", "jaxbn in float32, times", "in float64", "first call, s"]
    common.print_table([f"{count:,} particles", *header, "log likelihood"], map(row, runs))


def main(particles: str, smcjax: str) -> None:
    common.print_machine("cuthbert")
    pythons = {"particles": particles, "smcjax": smcjax}
    names = [(name, bits) for bits in (32, 64) for name in ("jaxbn", "cuthbert", "smcjax")]
    with contextlib.ExitStack() as stack:
        runs = {
            f"{name}, float{bits}": stack.enter_context(
                contender(name, bits, pythons.get(name, sys.executable))
            )
            for name, bits in [("particles", 64), *names]
        }
        compare(runs, 1000)
        compare(runs, 100_000)

    def alone(count: int, repeats: int) -> list[object]:
        with contender("jaxbn", 32) as run:
            found = [run(count, repeats) for _ in range(2)][-1]
        return [f"{count:,} x {750 * repeats:,}", found["rate"], found["MB"]]

    sizes = ((100_000, 1), (100_001, 1), (100_000, 10), (1_000_000, 1))
    header = ["particles x steps", "M particle steps/s", "peak MB"]
    common.print_table(header, (alone(*size) for size in sizes))


if __name__ == "__main__":
    if len(sys.argv) == 1:
        cost_of_error_bars()
    elif sys.argv[1] == "--serve":
        serve(*sys.argv[2:])
    else:
        main(*sys.argv[1:])
