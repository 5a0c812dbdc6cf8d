"""`jaxbn convert`."""

import click

from jaxbn.cli import options
from jaxbn.formats.networks import WRITERS, save


@click.command()
@options.network_file
@click.argument("out")
@click.option(
    "--format",
    "format_name",
    type=click.Choice(list(WRITERS)),
    help="[default: by the extension of OUT]",
)
def convert(file: str, out: str, format_name: str | None) -> None:
    """Write the network in FILE to OUT, in another format. A final .gz compresses it."""
    save(options.open_network(file, dynamic=True), out, format=format_name)
