"""`AmortizedProposal`: a proposal that is a function of the evidence."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import jax

from jaxbn.core.compiling import jit_arrays
from jaxbn.core.errors import JaxbnError
from jaxbn.core.modes import methods_in_standard_modes
from jaxbn.model.evidence import Evidence
from jaxbn.model.table import Table


@methods_in_standard_modes
@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class AmortizedProposal:
    """`function(parameters, evidence)` gives the tables for one case. Pass it as a `proposal`.

    >>> import jax, jaxbn
    >>> key, net = jax.random.key(0), jaxbn.example("fire_alarm")
    >>> def tables(logits, evidence):
    ...     return {"fire": jaxbn.Table(jax.nn.softmax(logits))}
    >>> proposal = jaxbn.AmortizedProposal(tables, jax.numpy.zeros(2))
    >>> post = jaxbn.query(key, net, {"smoke": "yes"}, proposal=proposal)
    >>> round(float(post["fire"][1]), 1)
    0.5
    """

    function: Callable[[Any, Evidence], Mapping[str, Table]] = field(metadata={"static": True})
    parameters: Any

    def __call__(self, evidence: Evidence) -> Mapping[str, Table]:
        if not isinstance(evidence, Evidence) or evidence.batch_shape:
            raise JaxbnError(
                "An amortised proposal takes one case of Evidence. For a batch, use query "
                "or jax.vmap."
            )
        return _evaluate(self, evidence)


@jit_arrays(is_ours=lambda proposal, _: getattr(proposal.function, "is_ours", False))
def _evaluate(proposal: AmortizedProposal, evidence: Evidence) -> Mapping[str, Table]:
    return proposal.function(proposal.parameters, evidence)
