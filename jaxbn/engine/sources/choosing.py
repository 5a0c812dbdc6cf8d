"""From a request and a proposal to their source, with the checks that every source needs."""

import jax

from jaxbn.core.arrays import is_surely, to_device
from jaxbn.core.errors import JaxbnError
from jaxbn.core.pytrees import split_arrays
from jaxbn.engine.cases import as_cases
from jaxbn.engine.request import Request
from jaxbn.engine.sources.blocks import in_blocks
from jaxbn.engine.sources.nodes import NodeSource, node_source
from jaxbn.engine.sources.tables import TableSource, table_source
from jaxbn.model.base import structure_of
from jaxbn.model.evidence import observes_reals
from jaxbn.montecarlo.gradients import held_constant, refusing_gradients
from jaxbn.proposals.resolving import ProposalLike, resolve
from jaxbn.proposals.support import check_support, covers_support

_NO_GRADIENT = (
    "A sampler has no gradient in its proposal. Use jaxbn.proposal_loss, or jax.lax.stop_gradient."
)


def source_for(
    request: Request, proposal: ProposalLike | None = None, *, rejects: bool = False, draws: int = 0
) -> TableSource | NodeSource:
    """Draws from `proposal`, or where it is silent, by likelihood weighting. If it `rejects`, the
    observed variables are drawn too, and a draw that disagrees with them has no weight. Told how
    many `draws` each case is likely to take, it may invest in making them faster."""
    model, evidence = held_constant((request.model, request.evidence))
    proposed = resolve(model, evidence, proposal)
    arrays, rebuild = split_arrays(proposed, lambda leaf: isinstance(leaf, jax.core.Tracer))
    proposed = rebuild(refusing_gradients(arrays, _NO_GRADIENT)) if arrays else proposed
    valid = covers_support(model, evidence, proposed)
    if not evidence.batch_shape and is_surely(~valid, eagerly=True):
        check_support(model, evidence, proposed)
    if rejects:
        if is_surely(observes_reals(evidence).any()):
            raise JaxbnError(
                "Rejection cannot match a continuous variable's value. Give it an Interval, or use "
                "likelihood weighting."
            )
        valid = valid & ~observes_reals(evidence)
    if structure_of(model).tabular:
        cases = as_cases(evidence, valid, request.streams)
        source = table_source(request._replace(model=model), cases, proposed, rejects)
        return to_device(in_blocks(source, structure_of(model).domain.sizes, draws))
    cases = as_cases(request.evidence, valid, request.streams)
    return to_device(node_source(request, cases, proposed, rejects))
