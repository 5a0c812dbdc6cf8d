"""`jaxbn sample`."""

import contextlib
import sys
from collections.abc import Iterable, Iterator, Sequence

import click
import jax
import numpy as np

from jaxbn.cli import options, terminal
from jaxbn.core.arrays import AnyArray
from jaxbn.core.errors import JaxbnError
from jaxbn.formats.csv_cells import cell
from jaxbn.formats.output import atomic_file
from jaxbn.inference.pieces import accepted_pieces, weighted_pieces
from jaxbn.model.base import structure_of
from jaxbn.model.domain import Domain

_CELLS_PER_WRITE = 2**20


@click.command()
@options.network_file
@options.evidence
@options.likelihoods
@options.interventions
@click.option(
    "--method",
    type=click.Choice(["likelihood_weighting", "rejection"]),
    default="likelihood_weighting",
    show_default=True,
    help="How to honour evidence.",
)
@click.option(
    "--samples", type=options.COUNT, default=1000, show_default=True, help="The number of rows."
)
@click.option(
    "--max-tries", type=options.COUNT, help="For rejection.  [default: 1000 a row, at least 1e6]"
)
@options.seed
@options.out
def sample(
    file: str,
    evidence: Sequence[str],
    likelihoods: Sequence[str],
    interventions: Sequence[str],
    method: str,
    samples: int,
    max_tries: int | None,
    seed: int,
    out: str | None,
) -> None:
    """Write draws as CSV: a row for each draw, a column for each variable.

    With evidence, likelihood weighting adds a _log_weight column, which any estimate must use.
    Rejection gives equally weighted rows.
    """
    network = options.open_network(file, interventions)
    case, key = options.read_evidence(network, evidence, likelihoods), jax.random.key(seed)
    domain = structure_of(network).domain
    header = list(domain.variables)
    pieces: Iterable[tuple[AnyArray, AnyArray]]
    if method == "rejection":
        pieces = (
            (states, None) for states in accepted_pieces(key, network, case, samples, max_tries)
        )
    elif max_tries is not None:
        raise JaxbnError("--max-tries applies only with --method rejection.")
    else:
        pieces = (
            (states, logs if case else None)
            for states, logs in weighted_pieces(key, network, case, samples)
        )
        header += [domain.unused_name("_log_weight")] if case else []
    with contextlib.ExitStack() as stack:
        to_screen = out in (None, "-")
        stream = (
            sys.stdout.buffer
            if to_screen
            else stack.enter_context(atomic_file(str(out), binary=True))
        )
        # A bar would be drawn in among the rows if they go to the same screen.
        shows_bar = not (to_screen and sys.stdout.isatty())
        progress = (
            stack.enter_context(terminal.progress_bar("Writing")) if shows_bar else lambda _: None
        )
        # The header waits for the first rows, so that bad input prints nothing here.
        pending, written = [",".join(map(cell, header))], 0
        for lines in _lines(domain, pieces):
            stream.write("\n".join([*pending, *lines, ""]).encode())
            pending, written = [], written + len(lines)
            progress(written / samples)
        stream.flush()


def _lines(
    domain: Domain, pieces: Iterable[tuple[AnyArray, AnyArray | None]]
) -> Iterator[list[str]]:
    cells = np.array([cell(state) for states in domain.states for state in states], dtype=object)
    starts = np.cumsum([0, *domain.sizes[:-1]])
    step = max(1, _CELLS_PER_WRITE // len(domain))
    for states, log_weights in pieces:
        for first in range(0, states.shape[1], step):
            rows = slice(first, first + step)
            values, real = states[:, rows].T, list(domain.continuous)
            texts = cells[
                np.where(np.isin(np.arange(len(domain)), real), 0, values).astype(int) + starts
            ]
            texts[:, real] = values[:, real].astype(str)
            lines = [",".join(row) for row in texts.tolist()]
            if log_weights is not None:
                lines = [
                    f"{line},{weight}"
                    for line, weight in zip(lines, log_weights[rows].astype(str), strict=True)
                ]
            yield lines
