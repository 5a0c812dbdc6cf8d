"""`jaxbn info`."""

import json

import click
import jax
import numpy as np

from jaxbn.cli import options, terminal
from jaxbn.model.base import structure_of
from jaxbn.model.dynamic import DynamicNetwork


@click.command()
@options.network_file
@options.as_json
def info(file: str, as_json: bool) -> None:
    """List a network's variables, states and parents."""
    network = options.open_network(file, dynamic=True)
    network = network.transition if isinstance(network, DynamicNetwork) else network
    structure, names = structure_of(network), network.variables
    variables = {name: {"states": network.states(name)} for name in names}
    counts = {"num_table_entries": sum(np.size(leaf) for leaf in jax.tree.leaves(network))}
    if structure.directed:
        links = "parents"
        counts["num_arcs"] = sum(map(len, structure.parents))
        linked = [list(parents) for parents in structure.parents]
    else:
        links = "neighbours"
        counts["num_factors"] = len(structure.scopes)
        linked = [[] for _ in names]
        for scope in structure.scopes:
            for index in scope:
                linked[index] += [other for other in scope if other != index]
    for name, others in zip(names, linked, strict=True):
        variables[name][links] = [names[other] for other in dict.fromkeys(others)]
    if as_json:
        click.echo(json.dumps({"variables": variables, **counts}))
        return
    rows = [
        (
            name,
            *(
                ", ".join(map(str, ["(continuous)"] if part is None else part))
                for part in its.values()
            ),
        )
        for name, its in variables.items()
    ]
    terminal.table([("variable", "bold"), ("states", ""), (links, "cyan")], rows)
    figures = (
        f"{count:,} {what[4:].replace('_', ' ')}" for what, count in reversed(counts.items())
    )
    terminal.say(f"{file}: {len(names):,} variables, {', '.join(figures)}")
