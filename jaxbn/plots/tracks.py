"""A filter's results over time."""

from typing import Any

import jax
import numpy as np

from jaxbn.core.arrays import Array
from jaxbn.core.errors import JaxbnError, warn
from jaxbn.core.modes import in_standard_modes
from jaxbn.filtering.result import FilterResult, named_variables
from jaxbn.plots.canvas import BLUE, GREY, PLAIN, new_figure, short

_MOST_PANELS = 8


@in_standard_modes
def plot_filter(result: FilterResult, observations: Array | None = None) -> Any:
    """A Matplotlib figure: states with bands of two deviations, regimes, and the particles' ESS.

    >>> import jaxbn
    >>> walk = jaxbn.LinearGaussian(initial_mean=0, initial_cov=1, transition_matrix=1,
    ...     transition_cov=1, observation_matrix=1, observation_cov=1)
    >>> series = [1.0, 0.5, 2.0]
    >>> jaxbn.plot_filter(jaxbn.kalman_filter(walk, series), series).savefig("track.png")
    """
    if np.ndim(result.increments) != 1:
        raise JaxbnError("plot_filter shows one whole series, not a batch or a single step.")
    steps, tracks = np.arange(len(result.increments)), []
    shares: list[tuple[str, Any, Array]] = []
    for (path, mean), variance in zip(
        jax.tree.leaves_with_path(result.mean), jax.tree.leaves(result.variance), strict=True
    ):
        columns = [np.reshape(np.asarray(part), (len(steps), -1)).T for part in (mean, variance)]
        name = jax.tree_util.keystr(path, simple=True, separator=".") or "state"
        tracks += [
            (name + f" {i}" * (len(columns[0]) > 1), *pair)
            for i, pair in enumerate(zip(*columns, strict=True))
        ]
    if result.regime_probs is not None:
        shares.append(("regime", range(result.regime_probs.shape[1]), result.regime_probs))
    if (domain := named_variables(result)) is not None:
        for index, (name, states) in enumerate(zip(domain.variables, domain.states, strict=True)):
            if index in domain.continuous:
                tracks.append((name, *np.asarray(result[name]).T))
            else:
                shares.append((name, states, result[name]))
    if max(len(tracks), len(shares)) > _MOST_PANELS:
        warn(f"The picture shows only the first {_MOST_PANELS} parts of the state.")
    tracks, shares = tracks[:_MOST_PANELS], shares[:_MOST_PANELS]
    count = (observations is not None) + len(tracks) + len(shares) + (result.ess is not None)
    figure = new_figure(9, 0.4 + 1.5 * count)
    panels = iter(figure.subplots(count, sharex=True, squeeze=False)[:, 0])

    def panel(label: str) -> Any:
        axes = next(panels)
        axes.set_ylabel(short(label, 16), **PLAIN)
        axes.margins(x=0)
        return axes

    if observations is not None:
        panel("observed").plot(
            steps,
            np.asarray(observations, float).reshape(len(steps), -1),
            ".",
            color=GREY,
            markersize=3,
        )
    for name, mean, variance in tracks:
        axes, band = panel(name), 2 * np.sqrt(variance)
        axes.plot(steps, mean, color=BLUE)
        axes.fill_between(steps, mean - band, mean + band, color=BLUE, alpha=0.25, linewidth=0)
    for name, labels, probs in shares:
        axes = panel(name)
        areas = axes.stackplot(steps, np.asarray(probs).T, alpha=0.7)
        legend = axes.legend(
            areas[:6],
            [short(label, 12) for label in labels][:6],
            loc="center left",
            bbox_to_anchor=(1, 0.5),
            fontsize=8,
        )
        for text in legend.get_texts():
            text.set(**PLAIN)
        axes.set_ylim(0, 1)
    if result.ess is not None:
        axes = panel("ESS")
        axes.plot(steps, result.ess, color=GREY)
        axes.set_ylim(0)
    figure.axes[-1].set_xlabel("step")
    return figure
