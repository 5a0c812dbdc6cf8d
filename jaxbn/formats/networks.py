"""`load` and `save`: networks in any of the formats."""

import os
import re
from collections.abc import Callable, Iterator
from typing import Any

from jaxbn.core.errors import JaxbnError, check_choice, listed, quoted, warn
from jaxbn.formats.assembly import located
from jaxbn.formats.bif import read_bif, write_bif
from jaxbn.formats.dsc import read_dsc
from jaxbn.formats.foreign import refuse_foreign_text
from jaxbn.formats.gaussian_json import read_gaussian_json, write_gaussian_json
from jaxbn.formats.hugin import read_net, write_net
from jaxbn.formats.netica import read_dne, write_dne
from jaxbn.formats.output import atomic_file, extension
from jaxbn.formats.text import StandardInput, assuming_encoding, read_text
from jaxbn.formats.uai import read_uai, write_uai
from jaxbn.formats.xdsl import read_xdsl, write_xdsl
from jaxbn.formats.xml_tree import parse_xml
from jaxbn.formats.xmlbif import read_xmlbif, write_xmlbif
from jaxbn.model.base import structure_of
from jaxbn.model.dynamic import DynamicNetwork, lagged
from jaxbn.model.examples import EXAMPLES, example
from jaxbn.model.markov import MarkovNetwork
from jaxbn.model.network import Network
from jaxbn.model.tabulate import tabulated
from jaxbn.model.validity import checked_evidence

STORED_FINDINGS = "The file stores findings"

WRITERS: dict[str, Callable[[Any], Iterator[str]]] = {
    "bif": write_bif,
    "xmlbif": write_xmlbif,
    "net": write_net,
    "xdsl": write_xdsl,
    "dne": write_dne,
    "uai": write_uai,
    "json": write_gaussian_json,
}

_SUFFIXES = {**{f".{name}": name for name in WRITERS}, ".xml": "xmlbif", ".bifxml": "xmlbif"}
_ONLY_FORMAT = {MarkovNetwork: "uai", DynamicNetwork: "xdsl"}
_FIRST_WORD = re.compile(r"(?:\s++|[#%][^\n]*+|//[^\n]*+|/\*.*?\*/)*+([<{]|[A-Za-z]*+)", re.DOTALL)
_NET_WORDS = ("net", "class", "node", "discrete", "continuous", "potential", "decision", "utility")
_DSC_NODE = re.compile(r"\bnode\s++\w++\s*+\{[^{}]*?\btype\s*+[:=]\s*+discrete")
_READERS: dict[str, Callable[[str, str], Any]] = {  # by a file's first word
    **dict.fromkeys(("bayes", "markov"), read_uai),
    **dict.fromkeys(_NET_WORDS, read_net),
    **dict.fromkeys(("network", "variable", "probability"), read_bif),
    "bnet": read_dne,
    "belief": read_dsc,
}


def load(path: str | os.PathLike[str], *, encoding: str | None = None) -> Any:
    """Read BIF, XMLBIF, Hugin NET, XDSL, Netica DNE, DSC, UAI or pgmpy's Gaussian JSON.

    The content tells which, and it may be gzipped. Gives a `Network`, or a `MarkovNetwork` from UAI
    factors, or a `DynamicNetwork` from a dynamic XDSL file. Errors give the file and the line.
    `encoding` is for a file that is not Unicode.

    >>> import pathlib, jaxbn
    >>> text = "variable coin { type discrete [2] { H, T }; } probability (coin) { table .5, .5; }"
    >>> _ = pathlib.Path("coin.bif").write_text("network toss {} " + text)
    >>> jaxbn.load("coin.bif").states("coin")
    ('H', 'T')
    """
    if not isinstance(path, str | os.PathLike):
        raise JaxbnError(f"load takes the path of a file, not {quoted(path)}.")
    with assuming_encoding(encoding):
        network = _parsed(read_text(path), os.fspath(path))
    if isinstance(network, Network) and network.findings:
        warn(
            f"{STORED_FINDINGS} on {listed(network.findings)}, which are not applied. To use them, "
            "pass net.findings as evidence, or --findings on the command line."
        )
    return network


def _parsed(text: str, source: str) -> Any:
    refuse_foreign_text(source, text)
    first = _FIRST_WORD.match(text)
    word = first[1].lower() if first else ""
    if word == "<":
        with located(source):
            root = parse_xml(text)
            if root.tag not in ("bif", "smile"):
                raise JaxbnError(
                    f"This XML starts with {quoted(root.tag)}, so it is neither XMLBIF nor XDSL."
                )
            return read_xmlbif(root) if root.tag == "bif" else read_xdsl(root)
    if word == "{":
        with located(source):
            return read_gaussian_json(text)
    if word in ("network", "node") and _DSC_NODE.search(text, 0, 2**14):
        return read_dsc(text, source)
    if word in _READERS:
        return _READERS[word](text, source)
    found = f"starts with {quoted(text[: 2**14].strip()[:30])}" if text.strip() else "is empty"
    raise JaxbnError(
        f"{source}: this is not BIF, XMLBIF, Hugin NET, XDSL, DNE, DSC, UAI or JSON. It {found}."
    )


def format_for(path: str | os.PathLike[str], format: str | None) -> str:
    format = format or _SUFFIXES.get(extension(path))
    if format is None:
        raise JaxbnError(f"{path}: name a format, or end the name in one of {listed(_SUFFIXES)}.")
    check_choice("format", format, list(WRITERS))
    return format


def save(
    network: Network | MarkovNetwork | DynamicNetwork,
    path: str | os.PathLike[str],
    *,
    format: str | None = None,
) -> None:
    """Write a network, atomically. A name that the format cannot hold is refused.

    `format` is "bif", "xmlbif", "net", "xdsl", "dne", "uai" or "json". By default the extension
    decides, and a final ".gz" compresses. Labels are written as text.

    >>> import jaxbn
    >>> jaxbn.save(jaxbn.example("fire_alarm"), "fire.xdsl")
    >>> jaxbn.load("fire.xdsl").parents("smoke")
    ('fire',)
    """
    if not isinstance(network, Network | MarkovNetwork | DynamicNetwork) or not isinstance(
        path, str | os.PathLike
    ):
        raise JaxbnError(
            f"save takes a network and then a path, not {quoted(network)} and {quoted(path)}."
        )
    format = format_for(path, format)
    if isinstance(network, DynamicNetwork) and not _fits_xdsl(network):
        raise JaxbnError(
            f"{path}: no format holds a dynamic network with other CPDs than tables, "
            "or with lags above one."
        )
    if (only := _ONLY_FORMAT.get(type(network), format)) != format:
        raise JaxbnError(f"{path}: only the format {only!r} can hold a {type(network).__name__}.")
    network = network if isinstance(network, DynamicNetwork) else tabulated(network)
    if (
        isinstance(network, Network)
        and format not in ("net", "json")
        and not structure_of(network).tabular
    ):
        raise JaxbnError(f"{path}: this format holds only tables. 'net' and 'json' hold Gaussians.")
    for part in (
        (network.initial, network.transition) if isinstance(network, DynamicNetwork) else (network,)
    ):
        checked_evidence(part, None)  # for its check of the tables
    text = "\n".join([*WRITERS[format](network), ""])
    if isinstance(network, Network) and network.findings and format != "dne":
        warn(f"{path}: only DNE holds findings, so it lacks those on {listed(network.findings)}.")
    with atomic_file(path) as file:
        file.write(text)


def _fits_xdsl(model: DynamicNetwork) -> bool:
    is_tabular = all(structure_of(part).tabular for part in (model.initial, model.transition))
    return is_tabular and not any(lagged(name)[1] for name in model.variables)


def load_or_example(name: str, path: str | None = None) -> Any:
    """The file at `path`, by default `name`, or failing that the bundled example of that name."""
    path = name if path is None else path
    if name in EXAMPLES and not os.path.isfile(path):
        return example(name)
    if not isinstance(path, StandardInput) and not os.path.exists(path):
        raise JaxbnError(
            f"{path}: there is no such file. The bundled examples are {listed(EXAMPLES)}."
        )
    return load(path)
