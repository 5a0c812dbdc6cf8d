"""`jaxbn query`."""

import json
from collections.abc import Sequence

import click
import jax

from jaxbn.cli import answers, options, terminal
from jaxbn.core.errors import NoWeightError
from jaxbn.sampling import query as inference
from jaxbn.sampling.request import DEFAULT_SAMPLES


@click.command()
@options.network_file
@options.evidence
@options.likelihoods
@options.interventions
@click.option(
    "-t",
    "--target",
    "targets",
    multiple=True,
    metavar="NAME",
    help="A variable to report. Repeatable.  [default: all]",
)
@click.option("--method", type=click.Choice(inference.METHODS), default="auto", show_default=True)
@click.option(
    "--samples",
    type=options.COUNT,
    help=f"The number of draws.  [default: {DEFAULT_SAMPLES}, or what auto needs]",
)
@click.option(
    "--target-stderr", type=float, metavar="E", help="Stop once every standard error is at most E."
)
@click.option("--time-limit", type=float, metavar="SECONDS", help="Stop drawing after this long.")
@options.seed
@options.as_json
def query(
    file: str,
    evidence: Sequence[str],
    likelihoods: Sequence[str],
    interventions: Sequence[str],
    targets: Sequence[str],
    method: str,
    samples: int | None,
    target_stderr: float | None,
    time_limit: float | None,
    seed: int,
    as_json: bool,
) -> None:
    """Print posterior marginals with their standard errors.

    FILE is a network file, or a bundled example: fire_alarm, burglary, asia or student.
    """
    network = options.open_network(file, interventions)
    case = options.read_evidence(network, evidence, likelihoods)
    try:
        with terminal.progress_bar("Working") as progress:
            posterior = inference.query(
                jax.random.key(seed),
                network,
                case,
                targets=targets or None,
                method=method,
                num_samples=samples,
                target_stderr=target_stderr,
                time_limit=time_limit,
                progress=progress,
            )
    except NoWeightError:
        if as_json:
            click.echo(json.dumps(answers.no_answer(method)))
        raise
    (answer,) = answers.records(posterior)
    if as_json:
        click.echo(json.dumps(answer))
    else:
        answers.show(answer, {name for name, value in case.items() if isinstance(value, str)})
