"""`fit_network` and `fit_tables`: a network's numbers, from data."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxbn.core.arrays import Key, is_eager, known_on_host
from jaxbn.core.errors import JaxbnError, positive_number, quoted, whole_number
from jaxbn.core.modes import in_standard_modes
from jaxbn.learning.data import Rows, column_of, evidence_of, rows_of, without_weights
from jaxbn.learning.drafting import drafted, near_the_data, parents_in
from jaxbn.learning.families import Series, Static
from jaxbn.learning.fitter import Fitter, Options
from jaxbn.model.base import Model, require_directed, structure_of
from jaxbn.model.dynamic import DynamicNetwork
from jaxbn.model.evidence import case_at
from jaxbn.model.frames import MISSING_CODE, codes_of, labels_of
from jaxbn.model.network import Network
from jaxbn.model.observations import EvidenceLike
from jaxbn.montecarlo.random_bits import checked_key


class Fit(NamedTuple):
    """The fitted network, and the data's log likelihood after each round. Counting takes one."""

    network: Any
    log_likelihoods: np.ndarray


@in_standard_modes
def fit_network(
    graph: Any,
    data: Any,
    *,
    weights: Any = None,
    prior: float = 1.0,
    equivalent_sample_size: float | None = None,
    kinds: Mapping[str, str] | None = None,
    states: Mapping[str, Any] | None = None,
    series: str | None = None,
    key: Key | None = None,
    num_restarts: int | None = None,
    max_steps: int = 200,
    tolerance: float = 1e-6,
) -> Fit:
    """Fit every CPD to the data, by EM where values are missing or variables hidden.

    Args:
        graph: arcs as (parent, child), a mapping from name to parents, a directed NetworkX graph,
            or a `Network` or `DynamicNetwork` to start from. A parent "x[t-1]" makes it dynamic.
        data: a pandas, Polars or Arrow frame, a list of mappings, columns by name, or `Samples`.
        weights: a column's name, or a number for each row: how many rows it counts as. The default
            is the weights of jaxbn's own draws, if the data has them.
        prior: imagined counts for each entry of a table. A row that has no data stays as it was.
        equivalent_sample_size: in place of that, the present network counts as so many rows.
        kinds: "table", "gaussian", "softmax" or "noisy_or" by name. By default a column of floats
            is Gaussian, and any other is a table, or a softmax if it has a continuous parent.
        states: labels by name, or a number of them. A hidden discrete variable needs this.
        series: for a dynamic network, the column that tells several series apart.
        key: for EM's random starts. Without it, they are the same at every call.
        num_restarts: how many of those. The default is 5 if the start treats two states of a
            hidden variable alike, and otherwise none.
        max_steps: of EM, which warns if they run out.
        tolerance: EM stops when a round gains less than this many nats a row, and no CPD moves.

    >>> import jaxbn
    >>> data = {"x": [0.0, 1.0, 2.0, 3.0], "y": [1.0, 3.0, 4.0, 8.0]}
    >>> fit = jaxbn.fit_network([("x", "y")], data)
    >>> fit.network.cpds["y"].weights.round(6).tolist()
    [2.2]
    """
    options = Options(
        0.0 if prior == 0 else positive_number("prior", prior),
        None
        if equivalent_sample_size is None
        else positive_number("equivalent_sample_size", equivalent_sample_size),
        None if num_restarts is None else whole_number("num_restarts", num_restarts, least=0),
        whole_number("max_steps", max_steps),
        positive_number("tolerance", tolerance),
        [0] if key is None else np.asarray(jax.random.key_data(checked_key(key))).ravel().tolist(),
    )
    if not all(isinstance(its, Mapping | None) for its in (kinds, states)):
        raise JaxbnError("kinds and states are mappings from a variable's name.")
    if hasattr(weights, "iloc") and hasattr(data, "iloc") and not weights.index.equals(data.index):
        raise JaxbnError("The weights' index is not the frame's. Make them a column, or an array.")
    is_new = not isinstance(graph, Model | DynamicNetwork)
    if not is_new and (kinds or states):
        raise JaxbnError("A network has its own kinds and states. To change them, give its arcs.")
    parents = parents_in(graph) if is_new else {name: [] for name in graph.variables}
    rows, row_weights = without_weights(rows_of(data), weights, parents)
    model = drafted(parents, rows, kinds or {}, states or {}) if is_new else known_on_host(graph)
    first = model.initial if isinstance(model, DynamicNetwork) else model
    require_directed(first, "Fitting")
    if not is_eager(model):
        raise JaxbnError("Fitting works outside jit. Inside, differentiate a query's log_evidence.")
    domain = structure_of(first).domain
    evidence = evidence_of(domain, rows)
    layout: Static | Series
    if not isinstance(model, DynamicNetwork) and row_weights is not None and not row_weights.all():
        evidence, row_weights = case_at(evidence, row_weights > 0), row_weights[row_weights > 0]
    if isinstance(model, DynamicNetwork):
        order, lengths = _by_series(rows, series, row_weights)
        evidence, row_weights = (
            case_at(evidence, order),
            None if row_weights is None else row_weights[order],
        )
        layout = Series(model, evidence, lengths)
    elif series is not None:
        raise JaxbnError("series applies only to a dynamic network, with parents such as 'x[t-1]'.")
    else:
        layout = Static(model, evidence)
    for slot, cpd in layout.cpds.items() if is_new else ():
        layout.cpds[slot] = near_the_data(cpd, column_of(evidence, domain.index(slot[0])))
    network, history = Fitter(layout, evidence, row_weights, options).fitted()
    return Fit(network, np.array(history))


def _by_series(
    rows: Rows, series: str | None, weights: np.ndarray | None
) -> tuple[np.ndarray, list[int]]:
    """The rows in an order that keeps each series together, and the series' lengths."""
    numbers = np.zeros(rows.length, int)
    if series is not None:
        found = labels_of(rows.columns[series]) if series in rows.columns else None
        if found is not None:
            numbers = codes_of(rows.columns[series], found.labels)
        if found is None or (numbers == MISSING_CODE).any():
            raise JaxbnError(f"series needs a column {quoted(series)} with a label in every row.")
    order = np.argsort(numbers, stable=True)
    if weights is not None and np.diff(weights[order])[np.diff(numbers[order]) == 0].any():
        raise JaxbnError("The steps of one series must all have the same weight.")
    order = order if weights is None else order[weights[order] > 0]
    return order, np.unique(numbers[order], return_counts=True)[1].tolist()


def fit_tables(
    network: Network,
    data: EvidenceLike,
    *,
    prior: float = 1.0,
    max_steps: int = 200,
    tolerance: float = 1e-6,
) -> Fit:
    """`fit_network` with fewer options.

    Each row is the mean of its Dirichlet posterior, with `prior` imagined counts for each entry.

    >>> import jaxbn
    >>> coin = jaxbn.Network({"side": jaxbn.Table([0.5, 0.5], states=["H", "T"])})
    >>> jaxbn.fit_tables(coin, [{"side": "H"}] * 3).network.table("side").tolist()
    [0.8, 0.2]
    """
    structure_of(network)  # for its check of the type
    return fit_network(network, data, prior=prior, max_steps=max_steps, tolerance=tolerance)
