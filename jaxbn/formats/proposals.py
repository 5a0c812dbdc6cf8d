"""A table proposal as a versioned JSON file, tied to its network."""

import hashlib
import json
import os

import numpy as np

from jaxbn.core.errors import JaxbnError, quoted
from jaxbn.formats.assembly import located
from jaxbn.formats.output import atomic_file
from jaxbn.formats.text import read_text
from jaxbn.model.base import require_directed, structure_of
from jaxbn.model.network import Network
from jaxbn.model.table import Table
from jaxbn.proposals.families import as_proposal_tables
from jaxbn.proposals.proposal import Proposal, eliminated_part, table_proposal
from jaxbn.proposals.resolving import ProposalLike, checked_tables

FORMAT, VERSION = "jaxbn proposal", 1


def save_proposal(proposal: ProposalLike, path: str | os.PathLike[str], network: Network) -> None:
    """Write a proposal made of tables, for use with this network alone.

    >>> import jaxbn
    >>> net = jaxbn.example("fire_alarm")
    >>> jaxbn.save_proposal(jaxbn.epis_bn_proposal(net, {"smoke": "yes"}), "smoke.json", net)
    """
    digest, is_ours = _digest(network), isinstance(proposal, Proposal)
    if callable(proposal) or (isinstance(proposal, Proposal) and eliminated_part(proposal)):
        raise JaxbnError(
            "Only tables can be saved. Rebuild an elimination proposal, and keep an "
            "amortised one's parameters."
        )
    names, scopes, arrays = network.variables, *checked_tables(network, proposal)
    tables = {
        names[scope[-1]]: {
            "parents": [names[parent] for parent in scope[:-1]],
            "probs": np.asarray(array).tolist(),
        }
        for scope, array in zip(scopes, arrays, strict=True)
    }
    method = proposal.method if is_ours else "tables"  # type: ignore[union-attr]
    with atomic_file(path) as file:
        json.dump(
            {
                "format": FORMAT,
                "version": VERSION,
                "network": digest,
                "method": method,
                "tables": tables,
            },
            file,
        )


def load_proposal(path: str | os.PathLike[str], network: Network) -> Proposal:
    """Read what `save_proposal` wrote. It is refused unless `network` is the same one.

    >>> import jaxbn
    >>> net = jaxbn.example("fire_alarm")
    >>> jaxbn.save_proposal(jaxbn.epis_bn_proposal(net, {"smoke": "yes"}), "smoke.json", net)
    >>> jaxbn.load_proposal("smoke.json", net).method
    'epis_bn'
    """
    digest, text = _digest(network), read_text(path)
    with located(os.fspath(path)):
        try:
            saved = json.loads(text)
            if saved["format"] != FORMAT or saved["version"] != VERSION:
                raise JaxbnError(
                    f"This is {quoted(saved['format'])} version {quoted(saved['version'])}, "
                    f"not {FORMAT!r} version {VERSION}."
                )
            if saved["network"] != digest:
                raise JaxbnError(
                    "This proposal was saved for another network: its names, arcs or tables differ."
                )
            tables = {
                name: Table(table["probs"], parents=table["parents"])
                for name, table in saved["tables"].items()
            }
            method = str(saved["method"])
        except (json.JSONDecodeError, RecursionError, KeyError, TypeError, AttributeError):
            raise JaxbnError("This is not a proposal file of jaxbn's, or it is damaged.") from None
        return table_proposal(
            structure_of(network).domain,
            as_proposal_tables(network, *checked_tables(network, tables)),
            method,
        )


def _digest(network: Network) -> str:
    """Part of the format. It ignores the order of variables, and digits beyond float32's."""
    require_directed(network, "A proposal file")
    digest = hashlib.sha256()
    for name in sorted(network.variables):
        digest.update(
            json.dumps([name, list(map(str, network.states(name))), network.parents(name)]).encode()
        )
        digest.update((np.asarray(network.table(name), "<f4") + np.float32(0)).tobytes())
    return digest.hexdigest()
