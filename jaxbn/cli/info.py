"""`jaxbn info`."""

import json

import click

from jaxbn.cli import options, terminal


@click.command()
@options.network_file
@options.as_json
def info(file: str, as_json: bool) -> None:
    """List a network's variables, states and parents."""
    network = options.open_network(file)
    names = network.variables
    arcs = sum(len(network.parents(name)) for name in names)
    entries = sum(network.table(name).size for name in names)
    if as_json:
        variables = {
            name: {"states": network.states(name), "parents": network.parents(name)}
            for name in names
        }
        click.echo(
            json.dumps({"variables": variables, "num_arcs": arcs, "num_table_entries": entries})
        )
        return
    rows = [
        (name, ", ".join(map(str, network.states(name))), ", ".join(network.parents(name)))
        for name in names
    ]
    terminal.table([("variable", "bold"), ("states", ""), ("parents", "cyan")], rows)
    terminal.say(f"{file}: {len(names):,} variables, {arcs:,} arcs, {entries:,} table entries")
