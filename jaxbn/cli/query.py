"""`jaxbn query`."""

import json
from collections.abc import Sequence

import click
import jax

from jaxbn.cli import answers, options, terminal
from jaxbn.core.errors import JaxbnError, NoWeightError, listed
from jaxbn.formats.text import read_text
from jaxbn.formats.uai import read_uai_evidence
from jaxbn.sampling import query as inference
from jaxbn.sampling.request import DEFAULT_SAMPLES


@click.command()
@options.network_file
@options.evidence
@click.option(
    "--evidence-file", metavar="FILE", help="Cases to answer, in the UAI evidence format."
)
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
@options.max_table_size
@click.option(
    "--cutset",
    multiple=True,
    metavar="NAME",
    help="A variable for the method collapsed to draw. Repeatable.",
)
@options.seed
@click.option(
    "-o",
    "--out",
    "outs",
    multiple=True,
    metavar="FILE",
    help="Write the answer to a .MAR, .PR or .json file. Repeatable.",
)
@options.as_json
def query(
    file: str,
    evidence: Sequence[str],
    evidence_file: str | None,
    likelihoods: Sequence[str],
    interventions: Sequence[str],
    targets: Sequence[str],
    method: str,
    samples: int | None,
    target_stderr: float | None,
    time_limit: float | None,
    max_table_size: int | None,
    cutset: Sequence[str],
    seed: int,
    outs: Sequence[str],
    as_json: bool,
) -> None:
    """Print posterior marginals with their standard errors.

    FILE is a network file, or a bundled example: fire_alarm, burglary, asia or student.
    """
    network = options.open_network(file, interventions)
    shared = options.read_evidence(network, evidence, likelihoods)
    cases = (
        [{}]
        if evidence_file is None
        else read_uai_evidence(read_text(evidence_file), evidence_file, network)
    )
    if both := [name for name in shared if any(name in case for case in cases)]:
        raise JaxbnError(f"{listed(both)} has evidence both in {evidence_file} and in an option.")
    cases = [case | shared for case in cases]
    for out in outs:
        answers.check_output(out, bool(targets))
    try:
        with terminal.progress_bar("Working") as progress:
            posterior = inference.query(
                jax.random.key(seed),
                network,
                cases[0] if len(cases) == 1 else cases,
                targets=targets or None,
                method=method,
                num_samples=samples,
                target_stderr=target_stderr,
                time_limit=time_limit,
                max_table_size=max_table_size,
                cutset=cutset or None,
                progress=progress,
            )
    except NoWeightError:
        if as_json:
            click.echo(json.dumps(answers.no_answer(method)))
        raise
    for out in outs:
        answers.write(out, posterior)
    if outs and not as_json:
        return
    for number, (record, case) in enumerate(zip(answers.records(posterior), cases, strict=True), 1):
        if as_json:
            click.echo(json.dumps(record))
            continue
        if len(cases) > 1:
            terminal.say(f"Case {number}", "bold")
        answers.show(record, {name for name, value in case.items() if isinstance(value, str | int)})
    if not as_json and len(cases) == 1 and posterior.log_upper_bound is not None:
        terminal.say(f"log P(e) is at most {float(posterior.log_upper_bound):.6f}")
