"""Training a proposal once, on the network's own draws, for evidence that is yet to come."""

from collections.abc import Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxbn.core.arrays import AnyArray, Array, Key, is_eager, is_traced, safe_log
from jaxbn.core.errors import JaxbnError, quoted, whole_number
from jaxbn.core.lookup import addresses, flattened, row_groups
from jaxbn.core.modes import in_standard_modes
from jaxbn.engine.refitting import as_tables
from jaxbn.inference.samplers import forward_sample
from jaxbn.learning.descent import Tuning, checked_optimizer, descend_fields
from jaxbn.learning.tuning import floored_softmax
from jaxbn.model.base import require_directed, structure_of
from jaxbn.model.evidence import UNOBSERVED, Evidence
from jaxbn.model.graph import children_of
from jaxbn.model.network import Network
from jaxbn.model.table import Table, state_labels, table_scope
from jaxbn.montecarlo.gradients import held_constant
from jaxbn.montecarlo.random_bits import checked_key
from jaxbn.proposals.amortized import AmortizedProposal
from jaxbn.proposals.families import as_proposal_tables, families, own_table

_HIDDEN = 64
_LEARNING_RATE = 0.005


@in_standard_modes
def amortize_proposal(
    key: Key,
    network: Network,
    proposal: AmortizedProposal | None = None,
    *,
    observable: Iterable[str] | None = None,
    optimizer: Any = None,
    num_steps: int = 1000,
    num_samples: int = 256,
) -> Tuning:
    """Maximise log Q(hidden | observed) over forward draws, which is inclusive KL on average.

    Each draw shows a random subset of the `observable` variables, by default the leaves.
    `proposal` holds your own function and its first parameters, such as a Flax or Equinox model.
    The default is a small neural network that adjusts the logits of the network's own tables.

    >>> import jax, jaxbn
    >>> key, net = jax.random.key(0), jaxbn.example("fire_alarm")
    >>> proposal = jaxbn.amortize_proposal(key, net, observable=["smoke"], num_steps=100).proposal
    >>> post = jaxbn.query(key, net, {"smoke": "yes"}, proposal=proposal)
    >>> round(float(post["fire"][1]), 1)
    0.5
    """
    require_directed(network, "amortize_proposal")
    structure, network = structure_of(network), held_constant(network)
    domain, (start_key, key) = structure.domain, jax.random.split(checked_key(key))
    leaves = tuple(
        index for index, children in enumerate(children_of(structure.parents)) if not children
    )
    shown = leaves if observable is None else domain.indices(observable)
    num_steps, count = (
        whole_number("num_steps", num_steps, most=10**7),
        whole_number("num_samples", num_samples),
    )
    if not shown:
        raise JaxbnError("observable is empty. Name the variables that evidence will be about.")
    start = _default_proposal(start_key, network, shown) if proposal is None else proposal
    if not isinstance(start, AmortizedProposal):
        raise JaxbnError(
            f"Expected jaxbn.AmortizedProposal(function, parameters), not {quoted(start)}."
        )

    def one_loss(parameters: Any, full: Array, codes: Array) -> Array:
        tables = start.function(parameters, Evidence(codes, {}, domain))
        if not isinstance(tables, Mapping) or not tables:
            raise JaxbnError(
                f"The function must give a mapping from name to Table, not {quoted(tables)}."
            )
        scopes = [
            table_scope(domain, name, table)
            for name, table in tables.items()
            if state_labels(name, table)
        ]
        values = [table.probs for table in tables.values()]
        where = addresses(
            scopes, np.cumsum([0, *(table.size for table in values[:-1])]), domain.sizes
        )
        chances = jnp.asarray(flattened(values))[
            where.offset + (full[where.variable] * where.stride).sum(axis=1)
        ]
        return -jnp.where(
            codes[np.array([scope[-1] for scope in scopes])] == UNOBSERVED, safe_log(chances), 0
        ).sum()

    def loss(parameters: Any, key: Key) -> tuple[Array, dict[str, Array]]:
        draw_key, share_key, mask_key = jax.random.split(key, 3)
        full = forward_sample(draw_key, network, num_samples=count).as_evidence().codes
        # Skewed towards showing much, since that is where likelihood weighting needs help.
        is_shown = (
            jax.random.uniform(mask_key, full.shape)
            < jax.random.uniform(share_key, (count, 1)) ** 0.5
        )
        codes = jnp.where(is_shown & np.isin(np.arange(len(domain)), shown), full, UNOBSERVED)
        return jax.vmap(one_loss, (None, 0, 0))(parameters, full, codes).mean(), {}

    optimizer = checked_optimizer(optimizer, _LEARNING_RATE, num_steps)
    tuned, history = descend_fields(key, loss, start.parameters, optimizer, num_steps)
    if is_eager(history) and not np.isfinite(history["loss"][-1]):
        raise JaxbnError(
            "The loss is not finite. The function's tables must allow all that the "
            "network can draw."
        )
    return Tuning(AmortizedProposal(start.function, tuned), history)


def _default_proposal(key: Key, network: Network, shown: tuple[int, ...]) -> AmortizedProposal:
    domain = structure_of(network).domain
    # Any of them may be observed or not, which is how soft evidence shapes the families too.
    scopes = families(
        network,
        network.evidence({domain.variables[index]: [1.0] * domain.sizes[index] for index in shown}),
    )
    own = as_proposal_tables(network, scopes, [own_table(network, scope) for scope in scopes])
    variable = np.repeat(shown, [domain.sizes[index] for index in shown])
    state = np.concatenate([np.arange(domain.sizes[index]) for index in shown])
    size = sum(table.probs.size for table in own.values())
    first, second = jax.random.split(key)
    layers = [
        (jax.random.normal(first, (len(state), _HIDDEN)) / len(shown) ** 0.5, jnp.zeros(_HIDDEN)),
        (jax.random.normal(second, (_HIDDEN, _HIDDEN)) / _HIDDEN**0.5, jnp.zeros(_HIDDEN)),
        (jnp.zeros((_HIDDEN, size)), jnp.zeros(size)),  # so it starts as likelihood weighting
    ]
    return AmortizedProposal(TiltedTables(own, variable, state), layers)


class TiltedTables:
    """A neural network from the evidence, one-hot, to shifts of the tables' logits.

    It is a class so that it can be pickled. Equal ones share their compiled code.
    """

    is_ours = True  # see `AmortizedProposal`

    def __init__(self, tables: dict[str, Table], variable: np.ndarray, state: np.ndarray) -> None:
        self._tables, self._variable, self._state = tables, variable, state
        arrays: list[AnyArray] = [variable, state, *(table.probs for table in tables.values())]
        contents = id(self) if is_traced(arrays) else tuple(array.tobytes() for array in arrays)
        self._identity = repr(tables), contents

    def __eq__(self, other: object) -> bool:
        return isinstance(other, TiltedTables) and self._identity == other._identity

    def __hash__(self) -> int:
        return hash(self._identity)

    def __call__(self, layers: list[tuple[Array, Array]], evidence: Evidence) -> dict[str, Table]:
        values = (jnp.asarray(evidence.codes)[self._variable] == self._state).astype(float)
        for matrix, bias in layers[:-1]:
            values = jax.nn.gelu(jnp.dot(values, matrix, precision="highest") + bias)
        arrays = [table.probs for table in self._tables.values()]
        stacks = row_groups([array.shape for array in arrays]).stack(arrays)
        shifts = jnp.split(
            jnp.dot(values, layers[-1][0], precision="highest") + layers[-1][1],
            np.cumsum([rows.size for rows in stacks])[:-1],
        )
        tilted = [
            floored_softmax(safe_log(rows) + shift.reshape(rows.shape), rows > 0)
            for rows, shift in zip(stacks, shifts, strict=True)
        ]
        return as_tables(tilted, self._tables)
