"""The methods that `query` knows by name."""

from collections.abc import Callable
from typing import Literal, NamedTuple, TypeAlias

from jaxbn.core.errors import JaxbnError, check_choice, listed, quoted
from jaxbn.engine.batches import row_by_row
from jaxbn.engine.request import Request
from jaxbn.inference.methods.ais_bn import by_ais_bn
from jaxbn.inference.methods.auto import automatic
from jaxbn.inference.methods.collapsed import by_collapsing
from jaxbn.inference.methods.epis_bn import by_epis_bn
from jaxbn.inference.methods.exact import by_elimination
from jaxbn.inference.methods.likelihood_weighting import by_likelihood_weighting
from jaxbn.inference.methods.mini_bucket import by_mini_bucket
from jaxbn.inference.methods.rejection import by_rejection
from jaxbn.model.base import Model, require_directed, structure_of
from jaxbn.results.posterior import Posterior


class Method(NamedTuple):
    answer: Callable[[Request], Posterior]
    takes_batches: bool = False  # or else it is given one case at a time
    needs_arcs: bool = False  # so that it refuses a Markov network
    needs_tables: bool = False  # so that it refuses other CPDs, unless they can be made tables


MethodName: TypeAlias = Literal[
    "auto",
    "exact",
    "mini_bucket",
    "collapsed",
    "ais_bn",
    "epis_bn",
    "likelihood_weighting",
    "rejection",
]
METHODS: dict[str, Method] = {
    "auto": Method(automatic, takes_batches=True),
    "exact": Method(by_elimination, takes_batches=True, needs_tables=True),
    "mini_bucket": Method(by_mini_bucket, needs_tables=True),
    "collapsed": Method(by_collapsing, needs_tables=True),
    "ais_bn": Method(by_ais_bn, needs_arcs=True),
    "epis_bn": Method(by_epis_bn, needs_arcs=True, needs_tables=True),
    "likelihood_weighting": Method(by_likelihood_weighting, takes_batches=True, needs_arcs=True),
    "rejection": Method(by_rejection, takes_batches=True, needs_arcs=True),
}


def check_method(model: Model, name: str) -> None:
    check_choice("method", name, tuple(METHODS))
    if METHODS[name].needs_arcs:
        require_directed(model, f"The method {quoted(name)}")
    if METHODS[name].needs_tables and not structure_of(model).tabular:
        others = [other for other, method in METHODS.items() if not method.needs_tables]
        raise JaxbnError(
            f"The method {quoted(name)} does not apply here: this network has continuous nodes, or "
            f"CPDs too large for tables. Use one of {listed(others)}."
        )


def answer(request: Request, name: str) -> Posterior:
    method = METHODS[name]
    return method.answer(request) if method.takes_batches else row_by_row(request, method.answer)
