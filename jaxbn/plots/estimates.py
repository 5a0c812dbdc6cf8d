"""Marginals with their error bars, and diagnostics of the weights behind them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxbn.core.arrays import Array
from jaxbn.core.errors import JaxbnError, warn
from jaxbn.core.modes import in_standard_modes
from jaxbn.core.status import Status
from jaxbn.model.domain import CONTINUOUS
from jaxbn.plots.canvas import BLUE, GREY, PLAIN, new_figure, short
from jaxbn.plots.densities import Density, density_of
from jaxbn.results.posterior import Posterior
from jaxbn.results.samples import Samples

_MOST_PANELS, _COLUMNS, _MOST_STATES = 36, 4, 12
_LINES_OF_A_DENSITY = 5


def check_one_case(status: Array) -> None:
    if np.ndim(status) > 0 or status > Status.UNRELIABLE:
        raise JaxbnError("A picture shows one case that has an answer, not a batch or a failure.")


@in_standard_modes
def plot_marginals(posterior: Posterior) -> Any:
    """A Matplotlib figure of each target's likeliest states, with 95% intervals.

    A continuous target shows its density if the network is linear-Gaussian, or if the query asked
    for many quantiles, as with `quantiles=99`. Otherwise it shows its mean, and two stds each way.

    >>> import jax, jaxbn
    >>> key, net = jax.random.key(0), jaxbn.example("fire_alarm")
    >>> jaxbn.plot_marginals(jaxbn.query(key, net, {"smoke": "yes"})).savefig("marginals.png")
    """
    check_one_case(posterior.status)
    names = [name for name in posterior if isinstance(name, str)]
    if not names:
        raise JaxbnError(
            "This posterior has only joint targets, so there are no marginals to plot."
        )
    if len(names) > _MOST_PANELS:
        warn(
            f"The picture shows the first {_MOST_PANELS} of {len(names)} variables. Name "
            "targets to choose."
        )
    names = names[:_MOST_PANELS]
    columns = min(len(names), _COLUMNS)
    rows, tallest = (
        -(-len(names) // columns),
        min(max(_lines(posterior, name) for name in names), _MOST_STATES),
    )
    figure = new_figure(3 * columns, rows * (0.8 + 0.22 * tallest))
    for number, name in enumerate(names, 1):
        axes, probs = figure.add_subplot(rows, columns, number), np.asarray(posterior[name])
        axes.set_title(short(name, 30), size=10, **PLAIN)
        if posterior.states(name) is CONTINUOUS:
            _continuous_panel(axes, density_of(posterior, name), *probs)
            continue
        bars, stderr = (
            likeliest(posterior.states(name), probs, _MOST_STATES),
            np.asarray(posterior.stderr[name]),
        )
        lengths, errors = (
            [its[members].sum() for _, members in bars] for its in (probs, 1.96 * stderr)
        )
        axes.barh(range(len(bars)), lengths, xerr=errors, color=BLUE, capsize=3)
        axes.set_yticks(range(len(bars)), [short(label) for label, _ in bars], **PLAIN)
        axes.set(xlim=(0, 1), ylim=(len(bars) - 0.5, -0.5))
    return figure


def likeliest(
    labels: Sequence[object], probs: np.ndarray, most: int
) -> list[tuple[str, list[int]]]:
    """Each bar's label and states. If there are too many, the last holds all the others."""
    order = np.argsort(-probs, kind="stable").tolist()
    shown = len(order) if len(order) <= most else most - 1
    bars = [(str(labels[state]), [state]) for state in sorted(order[:shown])]
    return bars + [(f"{len(order) - shown:,} others", order[shown:])] * (shown < len(order))


def _lines(posterior: Posterior, name: str) -> int:
    return _LINES_OF_A_DENSITY if posterior.states(name) is CONTINUOUS else len(posterior[name])


def _continuous_panel(axes: Any, density: Density | None, mean: float, variance: float) -> None:
    if density is None:
        axes.errorbar(mean, 0, xerr=2 * variance**0.5, fmt="o", color=BLUE, capsize=3)
    else:
        axes.stairs(density.heights, density.edges, fill=True, color=BLUE)
    axes.set(yticks=[], xlabel=f"mean {mean:.4g}, std {variance**0.5:.3g}")


@in_standard_modes
def plot_weights(samples: Samples) -> Any:
    """A Matplotlib figure: the spread of the log weights, and log P(e) and the ESS as draws add up.

    A sound run settles, and its ESS grows in a straight line. Jumps betray a heavy tail.

    >>> import jax, jaxbn
    >>> key, net = jax.random.key(0), jaxbn.example("fire_alarm")
    >>> draws = jaxbn.likelihood_weighting(key, net, {"smoke": "yes"}, num_samples=10_000)
    >>> jaxbn.plot_weights(draws).savefig("weights.png")
    """
    check_one_case(samples.status)
    logs = np.asarray(samples.log_weights, float)
    weights, counts = np.exp(logs - logs.max()), np.arange(1, len(logs) + 1)
    total, squares = np.cumsum(weights), np.cumsum(weights**2)
    at = np.unique(np.geomspace(1, len(logs), 1000).astype(int) - 1)
    at = at[squares[at] > 0]
    ess = total[at] ** 2 / squares[at]
    estimate = np.log(total[at] / counts[at] / weights.mean()) + float(samples.log_evidence)
    error = 1.96 * np.sqrt(np.maximum(1 / ess - 1 / counts[at], 0))
    figure = new_figure(11, 3.2)
    spread, running, effective = figure.subplots(1, 3)
    spread.hist(logs[np.isfinite(logs)], 40, color=BLUE, log=True)
    spread.set(
        xlabel="log weight", ylabel="draws", title=f"{np.isinf(logs).mean():.1%} have no weight"
    )
    running.semilogx(counts[at], estimate, color=BLUE)
    running.fill_between(
        counts[at], estimate - error, estimate + error, color=BLUE, alpha=0.25, linewidth=0
    )
    running.set(xlabel="draws", title="log P(e), with its 95% interval")
    effective.loglog(counts[at], ess, color=BLUE)
    effective.loglog(counts[at], counts[at], ":", color=GREY)
    effective.set(xlabel="draws", title="effective sample size")
    return figure
