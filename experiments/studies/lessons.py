"""Four classic lessons of Monte Carlo inference, as one picture.

Usage: python -m experiments.studies.lessons PICTURE.png
"""

import sys
import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from jax.scipy.stats import norm

import jaxbn

KEY, FIRE = jax.random.key(0), jaxbn.example("fire_alarm")


class Wide(NamedTuple):
    zeros: jax.Array

    def sample(self, key: jax.Array) -> jax.Array:
        return 1.01 * jax.random.normal(key, self.zeros.shape)

    def log_prob(self, x: jax.Array) -> jax.Array:
        return norm.logpdf(x, 0, 1.01)


def clamping(axes: plt.Axes) -> None:
    draws = jaxbn.likelihood_weighting(KEY, FIRE, {"smoke": "yes"}, num_samples=100_000)
    fire, weights, counts = (
        np.asarray(draws["fire"]),
        np.asarray(draws.weights, float),
        np.arange(1, 100_001),
    )
    axes.semilogx(counts, np.cumsum(fire * weights) / np.cumsum(weights), label="weighted")
    axes.semilogx(counts, np.cumsum(fire) / counts, label="clamped, no weights")
    axes.axhline(0.47619, color="black", linestyle=":", label="exact")
    axes.set(title="Clamping needs weights", xlabel="draws", ylabel="P(fire | smoke)")


def rare_evidence(axes: plt.Axes) -> None:
    coins = jaxbn.Network({f"c{i}": jaxbn.Table([0.8, 0.2]) for i in range(7)})
    cases = [dict.fromkeys(coins.variables[:count], 1) for count in range(1, 8)]
    rates = jaxbn.rejection_sample(
        KEY, coins, cases, num_samples=100, max_tries=10**7
    ).acceptance_rate
    axes.semilogy(range(1, 8), rates, "o", label="measured")
    axes.semilogy(range(1, 8), 0.2 ** np.arange(1, 8), "k:", label="P(e)")
    axes.set(title="Rejection and rare evidence", xlabel="observed variables", ylabel="acceptance")


def dimension(axes: plt.Axes) -> None:
    sizes = np.array([1, 200, 400, 600, 800])
    runs = (
        jaxbn.rejection_sample_density(
            KEY,
            lambda x: norm.logpdf(x).sum(),
            Wide(jnp.zeros(size)),
            log_bound=size * np.log(1.01),
            num_samples=50,
        )
        for size in sizes
    )
    axes.semilogy(sizes, [draws.acceptance_rate for draws in runs], "o", label="measured")
    axes.semilogy(sizes, 1.01**-sizes, "k:", label="1 / k")
    axes.set(
        title="Rejection from a proposal 1% too wide", xlabel="dimensions", ylabel="acceptance"
    )


def normalising(axes: plt.Axes) -> None:
    """The chance of no fire, 0.99, from a proposal that makes it 0.5."""
    counts, proposal = np.array([1, 2, 4, 16, 64]), {"fire": jaxbn.Table([0.5, 0.5])}

    def both(key: jax.Array, count: int) -> list[jax.Array]:
        draws = jaxbn.importance_sample(key, FIRE, None, proposal, num_samples=count)
        return [
            draws.expectation(lambda d: d["fire"] == 0, normalized=flag).value
            for flag in (True, False)
        ]

    run = jax.jit(jax.vmap(both, (0, None)), static_argnums=1)
    values = np.array([run(jax.random.split(KEY, 20_000), int(count)) for count in counts])
    for column, name in enumerate(("normalised", "unnormalised")):
        axes.semilogx(
            counts,
            np.abs(values[:, column].mean(axis=1) - 0.99),
            "o-",
            color=f"C{column}",
            label=f"{name}: bias",
        )
        axes.semilogx(
            counts,
            values[:, column].std(axis=1),
            "--",
            color=f"C{column}",
            label=f"{name}: deviation",
        )
    axes.set(title="Normalising trades bias for variance", xlabel="draws")


def bounds(absolute: plt.Axes, relative: plt.Axes) -> None:
    counts, errors = [10_000, 30_000, 100_000, 300_000], []
    for count in counts:
        post = jaxbn.query(
            KEY, jaxbn.example("asia"), [{}] * 300, method="likelihood_weighting", num_samples=count
        )
        errors.append(
            np.quantile(
                np.abs([post["smoke"][:, 1] - 0.5, post["asia"][:, 1] / 0.01 - 1]), 0.95, axis=1
            )
        )
    limits = [[jaxbn.hoeffding_error(count), jaxbn.chernoff_error(count, 0.01)] for count in counts]
    for axes, title, seen, limit in zip(
        (absolute, relative),
        ("Hoeffding, p = 0.5", "Chernoff, p = 0.01"),
        np.transpose(errors),
        np.transpose(limits),
        strict=True,
    ):
        axes.loglog(counts, seen, "o-", label="95th percentile of 300 runs")
        axes.loglog(counts, limit, "k:", label="bound at delta = 0.05")
        axes.set(
            title=title, xlabel="draws", ylabel="error" if axes is absolute else "relative error"
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore", jaxbn.JaxbnWarning)
    figure, grid = plt.subplots(2, 3, figsize=(13, 7), layout="constrained")
    for lesson, panel in zip(
        (clamping, rare_evidence, dimension, normalising), grid.flat, strict=False
    ):
        lesson(panel)
    bounds(*grid[1, 1:])
    for panel in grid.flat:
        panel.legend()
    figure.savefig(sys.argv[1], dpi=80)
