"""A sweep's errors, against the number of draws and against time."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from jaxbn.plots.canvas import PLAIN, new_figure, short

_MARKERS = "os^Dv"


class Point(NamedTuple):
    label: str
    size: int | None
    seconds: float
    error: float
    is_ok: bool


def plot_sweep(title: str, panels: Sequence[tuple[str, str, Sequence[Point]]]) -> Any:
    """A row for each panel, which is a model, the name of its measure, and its points."""
    figure = new_figure(9, 1.2 + 2.6 * len(panels))
    labels = list(dict.fromkeys(point.label for _, _, points in panels for point in points))
    grid, lines = figure.subplots(len(panels), 2, sharey="row", squeeze=False), {}
    for (by_size, by_time), (model, measure, points) in zip(grid, panels, strict=True):
        by_size.set(ylabel=measure, xlabel="draws or particles", xscale="log", yscale="log")
        by_time.set(xlabel="seconds a run, without compiling", xscale="log")
        by_size.set_title(short(model, 50), loc="left", **PLAIN)
        for number, label in enumerate(labels):
            own = sorted((p for p in points if p.label == label), key=lambda p: p.size or 0)
            style = {"color": f"C{number % 10}", "marker": _MARKERS[number // 10 % len(_MARKERS)]}
            for axes, places in (
                (by_size, [p.size for p in own]),
                (by_time, [p.seconds for p in own]),
            ):
                shown = [(x, p) for x, p in zip(places, own, strict=True) if x]
                xs, errors = [x for x, _ in shown], [p.error for _, p in shown]
                axes.plot(xs, errors, markerfacecolor="white", **style)
                solid = [p.error if p.is_ok else float("nan") for _, p in shown]
                (lines[label],) = axes.plot(xs, solid, linestyle="", **style)
        _plain_ticks(by_size.xaxis, by_time.xaxis, by_size.yaxis)
    figure.suptitle(f"{short(title, 50)} (hollow: not every run was OK)", **PLAIN)
    figure.legend(lines.values(), lines, loc="outside lower center", ncols=min(len(lines), 3))
    return figure


def _plain_ticks(*axes: Any) -> None:
    """Matplotlib's own labels run into each other on an axis of about one decade."""
    from matplotlib import ticker

    for axis in axes:
        low, high = axis.get_view_interval()
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if high < 200 * low else (1,)))
        axis.set_major_formatter("{x:,g}")
        axis.set_minor_formatter(ticker.NullFormatter())
