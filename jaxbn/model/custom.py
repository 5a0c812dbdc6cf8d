"""The kernel of a CPD that runs the user's own code."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxbn.core.arrays import Array, is_key
from jaxbn.core.fingerprints import Behaviour, run_detached, traced_afresh
from jaxbn.model.cpds import Deterministic, FromDistribution, Node, applied
from jaxbn.model.distributions import Categorical, Certain, Given, Support, one_number
from jaxbn.montecarlo.distributions import draw_from_distribution, log_prob_of_distribution


@dataclass(frozen=True)
class Custom:
    rebuild: Callable[[list[Array]], Any]
    sizes: tuple[int | None, ...]  # of each parent and then the variable
    generators: tuple[Any, ...]  # for each array that is the words of a key, as in a dropout layer

    def __call__(self, arrays: list[Array], parents: Array) -> Any:
        given = [
            value if its is None else value.astype(jnp.int32)
            for value, its in zip(parents, self.sizes[:-1], strict=False)
        ]
        return self.given(arrays, given)

    def given(self, arrays: list[Array], parents: list[Array]) -> Any:
        size, cpd = (
            self.sizes[-1],
            self.rebuild(
                [
                    array if generator is None else jax.random.wrap_key_data(array, impl=generator)
                    for array, generator in zip(arrays, self.generators, strict=True)
                ]
            ),
        )
        if isinstance(cpd, Deterministic):
            value = run_detached(lambda: one_number(applied(cpd, parents)))
            if size is None:
                return Certain(value)
            is_it = value == np.arange(size)
            return Categorical.of(jnp.where(is_it.any(), is_it, np.nan))
        if not isinstance(cpd, FromDistribution):
            return Given(
                lambda key: run_detached(lambda: cpd.sample(key, *parents)),
                lambda value: run_detached(lambda: cpd.log_prob(value, *parents)),
                size,
            )
        found = functools.partial(applied, cpd, parents)
        return Given(
            lambda key: run_detached(lambda: draw_from_distribution(found(), key)),
            lambda value: run_detached(lambda: log_prob_of_distribution(found(), value)),
            size,
            lambda: _kind_of_support(found),
        )


def _kind_of_support(distribution: Callable[[], Any]) -> Support:
    supports = []
    traced_afresh(lambda: supports.append(getattr(distribution(), "support", None)))
    if not callable(supports[0]):
        return None
    return "counts" if getattr(supports[0], "is_discrete", False) else "reals"


def custom_function(node: Node, sizes: tuple[int | None, ...]) -> tuple[Custom, list[Array]]:
    """The function, and the arrays that it takes."""
    generators = tuple(jax.random.key_impl(one) if is_key(one) else None for one in node.arrays)
    arrays = [jax.random.key_data(one) if is_key(one) else one for one in node.arrays]
    return Custom(node.rebuild, sizes, generators), arrays


@jax.tree_util.register_static
@dataclass(frozen=True)
class Identified:
    """A `Custom` that goes by what it computes now, so that no compiled code is ever stale."""

    function: Custom = field(compare=False)
    sizes: tuple[int | None, ...]
    behaviour: Behaviour

    def __call__(self, arrays: list[Array], parents: Array) -> Any:
        return self.function(arrays, parents)


def identified(function: Custom, arrays: list[Array], *, draws: bool = True) -> Identified:
    def rehearse(arrays: list[Array], values: Array) -> Any:
        found = function(arrays, values[:-1])
        if not isinstance(found, Given):
            return found
        return found.log_prob(values[-1]), found.sample(jax.random.key(0)) if draws else None

    values = np.zeros(max(len(function.sizes), 2))
    return Identified(function, function.sizes, Behaviour(rehearse, arrays, values))
