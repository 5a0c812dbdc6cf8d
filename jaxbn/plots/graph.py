"""A network's graph, with each variable's distribution as bars in its node."""

import collections
import textwrap
from collections.abc import Iterable, Sequence
from typing import Any, cast

import numpy as np

from jaxbn.core.errors import JaxbnError, optional_module, warn, whole_number
from jaxbn.core.modes import in_standard_modes
from jaxbn.model.base import require_directed, structure_of
from jaxbn.model.domain import CONTINUOUS
from jaxbn.model.evidence import observed_values
from jaxbn.model.graph import children_of
from jaxbn.model.network import Network
from jaxbn.model.observations import EvidenceLike
from jaxbn.plots.canvas import BLUE, GREY, ORANGE, PLAIN, new_figure, short
from jaxbn.plots.densities import Density, density_of
from jaxbn.plots.estimates import check_one_case, likeliest
from jaxbn.plots.layout import WIDTH, extent, laid_out
from jaxbn.results.posterior import Posterior

MAX_NODES = 120

_LINE = 0.2  # inches
_MOST_STATES, _NODES_IN_A_PART = 6, 30


@in_standard_modes
def plot_network(
    network: Network,
    posterior: Posterior | None = None,
    *,
    around: str | Iterable[str] | None = None,
    steps: int | None = None,
    evidence: EvidenceLike = None,
) -> Any:
    """A Matplotlib figure. A node shows its likeliest states; a certain one is orange.

    `around` draws only the variables within `steps` arcs of those named. With no `steps`, it draws
    the paths between them, and their nearest neighbours while there is room. `evidence` marks
    observed variables that the posterior lacks. A continuous node shows its density where
    `plot_marginals` would.

    >>> import jax, jaxbn
    >>> key, net = jax.random.key(0), jaxbn.example("fire_alarm")
    >>> jaxbn.plot_network(net, jaxbn.query(key, net, {"smoke": "yes"})).savefig("network.png")
    """
    require_directed(network, "plot_network")
    if posterior is not None:
        check_one_case(posterior.status)
    structure, captions = structure_of(network), network.captions
    neighbours = [
        [*up, *down]
        for up, down in zip(structure.parents, children_of(structure.parents), strict=True)
    ]
    named = () if around is None else structure.domain.indices(around)
    if not named and (around is not None or steps is not None):
        raise JaxbnError("To draw a part, name at least one variable in around=.")
    nodes = _part(neighbours, named, steps) if named else range(len(neighbours))
    if len(nodes) > MAX_NODES:
        raise JaxbnError(
            f"A graph of over {MAX_NODES} variables is unreadable. Draw a part of it with "
            "around=[...], or use plot_marginals."
        )
    places, names = (
        {node: at for at, node in enumerate(nodes)},
        [network.variables[node] for node in nodes],
    )
    titles = [_title(name, captions.get(name)) for name in names]
    seen = observed_values(network.evidence(evidence))
    if np.ndim(seen) > 1:
        raise JaxbnError("A picture shows one case, not a batch.")
    bars = [_bars_of(network, posterior, node, float(seen[node])) for node in nodes]
    unseen = [sum(other not in places for other in neighbours[node]) for node in nodes]
    heights = [
        _LINE * (0.5 + 0.8 * len(title) + len(its) + 0.7 * bool(count))
        for title, its, count in zip(titles, bars, unseen, strict=True)
    ]
    parents = [[places[up] for up in structure.parents[node] if up in places] for node in nodes]
    layout = laid_out(parents, heights)
    low, high = extent(layout, heights)
    figure = new_figure(*(high - low))
    axes = figure.add_axes((0, 0, 1, 1), xlim=(low[0], high[0]), ylim=(high[1], low[1]))
    figure.set_layout_engine("none")
    axes.set_axis_off()
    for arc in layout.arcs:
        _arc(axes, arc)
    for at, (x, top) in enumerate(layout.tops):
        left, is_named = x - WIDTH / 2, nodes[at] in named
        edge = {"edgecolor": "black" if is_named else GREY, "linewidth": 1 + is_named}
        axes.barh(top, WIDTH, heights[at], left, align="edge", color="white", **edge)
        for line, (text, style) in enumerate(titles[at]):
            axes.text(
                x,
                top + _LINE * (0.65 + 0.8 * line),
                text,
                ha="center",
                va="center",
                **style,
                **PLAIN,
            )
        first, is_real = (
            top + _LINE * (0.9 + 0.8 * len(titles[at])),
            network.states(names[at]) is None,
        )
        _bars(axes, left, first, bars[at], is_real)
        is_asked = posterior is not None and names[at] in posterior
        if is_real and is_asked and (curve := density_of(cast(Posterior, posterior), names[at])):
            _curve(axes, left, first + 1.5 * _LINE, curve)
        if unseen[at]:
            text = f"{unseen[at]} arc{'s' * (unseen[at] > 1)} not shown"
            axes.text(
                x,
                top + heights[at] - 0.45 * _LINE,
                text,
                ha="center",
                va="center",
                size=7,
                color=GREY,
            )
    return figure


def _part(
    neighbours: Sequence[Sequence[int]], named: Sequence[int], steps: int | None
) -> list[int]:
    nearest = _search(neighbours, named)
    if steps is not None:
        limit = whole_number("steps", steps, least=0)
        nodes = [node for node, (distance, _) in nearest.items() if distance <= limit]
    else:
        chosen, back = dict.fromkeys(named), _search(neighbours, named[:1])
        for end in (node for node in back if node in named):
            path = [end]
            while back[path[-1]][0]:
                path.append(back[path[-1]][1])
            if len(chosen.keys() | path) <= 2 * _NODES_IN_A_PART:
                chosen |= dict.fromkeys(path)
        nodes = list(chosen | dict.fromkeys(nearest))[: max(len(chosen), _NODES_IN_A_PART)]
    if len(nodes) > MAX_NODES:
        warn(f"The picture shows the first {MAX_NODES} of those {len(nodes):,} variables.")
    return sorted(nodes[:MAX_NODES])


def _search(
    neighbours: Sequence[Sequence[int]], starts: Sequence[int]
) -> dict[int, tuple[int, int]]:
    """Nearest first, each node's distance and the node before it."""
    found, waiting = {node: (0, node) for node in starts}, collections.deque(starts)
    while waiting:
        node = waiting.popleft()
        for other in neighbours[node]:
            if other not in found:
                found[other] = found[node][0] + 1, node
                waiting.append(other)
    return found


def _title(name: str, caption: str | None) -> list[tuple[str, dict[str, Any]]]:
    text = short(" ".join((caption or name).split()), 200)
    style = {"size": 9 if len(text) <= 17 else 7.5, "weight": "bold"}
    lines = [(line, style) for line in textwrap.wrap(text, 22, max_lines=3, placeholder="…")]
    return lines + [(short(name, 26), {"size": 7, "color": GREY})] * bool(caption)


def _bars_of(
    network: Network, posterior: Posterior | None, node: int, seen: float
) -> list[tuple[str, float]]:
    domain, name = structure_of(network).domain, network.variables[node]
    states, titles = domain.states[node], domain.note(node).titles
    labels = [titles[at] if titles and titles[at] else str(its) for at, its in enumerate(states)]
    if posterior is None or name not in posterior:
        if np.isnan(seen):
            return []
        return [("observed", seen) if states is CONTINUOUS else (labels[int(seen)], 1.0)]
    probs = np.asarray(posterior[name])
    return [
        (label, probs[members].sum()) for label, members in likeliest(labels, probs, _MOST_STATES)
    ]


def _arc(axes: Any, points: np.ndarray) -> None:
    path = optional_module("matplotlib.path", "Plotting", "jaxbn[plots]").Path
    patches = optional_module("matplotlib.patches", "Plotting", "jaxbn[plots]")
    curve = path(points[:-1], [path.MOVETO, *[path.CURVE4] * (len(points) - 2)])
    axes.add_patch(patches.PathPatch(curve, fill=False, edgecolor=GREY, linewidth=0.9, zorder=0))
    base, tip = points[-2:]
    aside = (tip - base)[::-1] * [0.3, -0.3]
    axes.add_patch(patches.Polygon([base + aside, tip, base - aside], color=GREY, linewidth=0))


def _curve(axes: Any, left: float, bottom: float, density: Density) -> None:
    """Behind the node's mean and variance."""
    across = (
        left + 0.05 + (density.edges - density.edges[0]) / np.ptp(density.edges) * (WIDTH - 0.1)
    )
    tops = bottom - density.heights / density.heights.max() * 1.9 * _LINE
    axes.stairs(tops, across, baseline=bottom, fill=True, color=BLUE, alpha=0.4)


def _bars(axes: Any, left: float, top: float, bars: list[tuple[str, float]], is_real: bool) -> None:
    colour = ORANGE if any(value == 1 for _, value in bars) else BLUE
    for line, (label, value) in enumerate(bars):
        y, length = top + line * _LINE, 0 if is_real else value * (WIDTH - 0.1)
        axes.barh(y, length, 0.8 * _LINE, left + 0.05, color=colour, alpha=0.4)
        axes.text(left + 0.08, y, short(label, 16), va="center", size=8, **PLAIN)
        text = f"{value:.4g}" if is_real else f"{value:.3f}"
        axes.text(left + WIDTH - 0.08, y, text, ha="right", va="center", size=8)
