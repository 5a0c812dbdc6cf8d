"""`jaxbn filter`."""

import contextlib
import json
import sys
from collections.abc import Sequence
from typing import Any

import click
import jax
import numpy as np

from jaxbn.cli import options, terminal
from jaxbn.core.status import Status
from jaxbn.filtering.filters import particle_filter
from jaxbn.filtering.linear import SwitchingLinearGaussian
from jaxbn.filtering.result import FilterResult
from jaxbn.formats.csv_cells import cell, header_line
from jaxbn.formats.filter_config import DEFAULT_OPTIONS, load_filter_config, load_filter_data
from jaxbn.formats.output import atomic_file, check_writable, json_number
from jaxbn.model.domain import CONTINUOUS
from jaxbn.model.dynamic import DynamicNetwork
from jaxbn.montecarlo.resampling import SCHEMES
from jaxbn.plots.canvas import check_picture, save_picture
from jaxbn.plots.tracks import plot_filter


@click.command("filter")
@click.argument("model_file", metavar="MODEL")
@click.argument("data_file", metavar="DATA")
@click.option(
    "-c",
    "--column",
    "columns",
    multiple=True,
    metavar="NAME",
    help="A column to observe, in place of the model file's. Repeatable.",
)
@click.option(
    "--particles",
    type=options.COUNT,
    help=f"How many.  [default: {DEFAULT_OPTIONS['num_particles']}]",
)
@click.option("--resampling", type=click.Choice(SCHEMES), help="[default: systematic]")
@click.option(
    "--ess-threshold", type=float, metavar="SHARE", help="Resample below this.  [default: 0.5]"
)
@options.seed
@options.out
@options.plot
@options.as_json
def filter_series(
    model_file: str,
    data_file: str,
    columns: Sequence[str],
    particles: int | None,
    resampling: str | None,
    ess_threshold: float | None,
    seed: int,
    out: str | None,
    plot: str | None,
    as_json: bool,
) -> None:
    """Filter a series, and write a row of results for each step, as CSV.

    MODEL is a TOML file for a ready-made model, or a dynamic network in XDSL. DATA has a row for
    each step.
    """
    config = load_filter_config(model_file)
    observations, inputs, others = load_filter_data(config, data_file, columns)
    if out is not None:
        check_writable(out)
    check_picture(plot)
    flags = {"num_particles": particles, "resampling": resampling, "ess_threshold": ess_threshold}
    settings = dict(config.options)
    settings |= {name: value for name, value in flags.items() if value is not None}
    if isinstance(config.model, SwitchingLinearGaussian):
        settings["proposal"] = "optimal"
    with terminal.progress_bar("Filtering"):
        result = particle_filter(
            jax.random.key(seed), config.model, observations, inputs=inputs, **settings
        )
    figures, status = _per_step(result, config.model), Status(int(result.status))
    with contextlib.ExitStack() as stack:
        stream = sys.stdout if out in (None, "-") else stack.enter_context(atomic_file(str(out)))
        if as_json:
            steps = {name: list(map(json_number, values)) for name, values in figures.items()}
            summary = {
                "log_likelihood": json_number(np.asarray(result.log_likelihood)[()]),
                "status": status.name.lower(),
            }
            stream.write(json.dumps({**summary, "columns": others, "steps": steps}) + "\n")
        else:
            texts = [
                *(map(cell, column) for column in others.values()),
                *(values.astype(str) for values in figures.values()),
            ]
            stream.write(header_line(others, figures))
            stream.writelines(",".join(row) + "\n" for row in zip(*texts, strict=True))
    terminal.notice("Log likelihood", f"{float(result.log_likelihood):.4f}, status {status.name}")
    if plot is not None:
        save_picture(
            plot_filter(result, None if isinstance(config.model, DynamicNetwork) else observations),
            plot,
        )


def _per_step(result: FilterResult, model: Any) -> dict[str, np.ndarray]:
    figures = {"step": np.arange(len(result.increments))}
    if isinstance(model, DynamicNetwork):
        for name in model.variables:
            figures |= {
                f"{name}={state}": probs
                for state, probs in zip(
                    model.states(name) or CONTINUOUS, np.asarray(result[name]).T, strict=True
                )
            }
    for title, values in (
        ("mean", result.mean),
        ("variance", result.variance),
        ("regime", result.regime_probs),
    ):
        if values is not None:
            entries = np.asarray(values).reshape(len(values), -1).T
            figures |= {
                title + f"_{i}" * (len(entries) > 1): entry for i, entry in enumerate(entries)
            }
    return figures | {
        "ess": np.asarray(result.ess),
        "log_likelihood_increment": np.asarray(result.increments),
    }
