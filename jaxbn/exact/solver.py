"""A problem, its targets and a plan, ready to answer one case or many."""

import copy
import functools
import math
import operator
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from jaxbn.core.arrays import AnyArray, Array, aligned, is_traced, namespace, safe_log
from jaxbn.core.lookup import Scope
from jaxbn.exact.elimination import CASES, eliminate
from jaxbn.exact.gradient import eliminate_differentiably
from jaxbn.exact.ordering import good_order
from jaxbn.exact.plan import junction_plan
from jaxbn.exact.problem import Factor, Problem

_ENTRIES_PER_BLOCK = 2**23
_MOST_CASES_PER_BLOCK = 2560


class Solver:
    """Each case gives a state to the `clamped` variables, and likelihoods to the `weighted` ones.

    Making a solver allocates no table, so `plan` can be checked against a budget first.
    """

    def __init__(
        self,
        problem: Problem,
        targets: Sequence[Scope],
        *,
        clamped: Iterable[int] = (),
        weighted: Iterable[int] = (),
        num_cases: int = 1,
    ) -> None:
        self._problem, self._targets = problem, targets
        self.clamped, self.weighted = tuple(clamped), tuple(weighted)
        self._is_clamped = frozenset(self.clamped)
        self._free_targets = [self._free(target) for target in targets]
        self._scopes = [
            self._free(scope) for scope in (*problem.scopes, *((v,) for v in self.weighted))
        ]
        joints = [target for target in self._free_targets if len(target) > 1]
        scopes = (*self._scopes, *joints)
        order = good_order(scopes, problem.sizes, uses=num_cases)
        self.plan = junction_plan(scopes, problem.sizes, order)
        self._joints = [
            Factor(joint, np.broadcast_to(1.0, (*(problem.sizes[v] for v in joint), 1)))
            for joint in joints
        ]

    @property
    def block_size(self) -> int:
        """How many cases to solve at once, for speed in bounded memory."""
        return min(max(_ENTRIES_PER_BLOCK // max(self.plan.total, 1), 1), _MOST_CASES_PER_BLOCK)

    @property
    def tables(self) -> list[Array]:
        return [factor.values for factor in self._problem.factors]

    def with_tables(self, tables: Sequence[AnyArray]) -> "Solver":
        """The same plan, on `tables` as they arrive inside a transformation."""
        other, factors = copy.copy(self), map(Factor, self._problem.scopes, tables)
        other._problem = self._problem._replace(factors=list(factors))
        return other

    def solve(
        self, states: Mapping[int, Array], weights: Mapping[int, Array]
    ) -> tuple[Array, list[Array]]:
        """From states [cases] and weights [states, cases]: log P(e), and each target's posterior.

        A posterior has shape [joint states, cases]. Results that all cases share have one case.
        """
        kept, places = self._problem.kept, {}
        log_possible: AnyArray = 0.0
        for variable in self.clamped:
            matches = kept[variable][:, None] == states[variable]
            places[variable] = (matches * np.arange(len(matches))[:, None]).sum(axis=0)
            if len(matches) < self._problem.full_sizes[variable]:
                log_possible = log_possible + safe_log(matches.any(axis=0) * 1.0)
        values = [self._sliced(factor, places) for factor in self._problem.factors]
        values += [
            weights[v][kept[v] if self._problem.sizes[v] > 1 else kept[v][0]] for v in self.weighted
        ]
        factors = [*map(Factor, self._scopes, values), *self._joints]
        run = eliminate_differentiably if is_traced(values) else eliminate
        log_evidence, marginals = run(self.plan, factors, self._free_targets)
        full = [
            self._in_full(*target, states)
            for target in zip(self._targets, self._free_targets, marginals, strict=True)
        ]
        return log_evidence + log_possible, full

    def _free(self, scope: Scope) -> Scope:
        return tuple(v for v in scope if self._problem.sizes[v] > 1 and v not in self._is_clamped)

    def _sliced(self, factor: Factor, places: Mapping[int, Array]) -> Array:
        fixed = [variable for variable in factor.scope if variable in places]
        if not fixed:
            return factor.values[..., None]
        free = self._free(factor.scope)
        column: AnyArray = 0
        for variable in fixed:
            column = column * self._problem.sizes[variable] + places[variable]
        columns = aligned(factor.values, factor.scope, (*free, *fixed))
        return namespace(columns, column).take(
            columns.reshape(*columns.shape[: len(free)], -1), column, axis=-1
        )

    def _in_full(
        self, target: Scope, free: Scope, marginal: Array, states: Mapping[int, Array]
    ) -> Array:
        """Put back the states and the variables that elimination did not need."""
        xp, sizes, kept = namespace(marginal), self._problem.full_sizes, self._problem.kept
        for axis, variable in enumerate(free):
            if len(kept[variable]) < sizes[variable]:
                place = np.full(sizes[variable], len(kept[variable]))
                place[kept[variable]] = np.arange(len(kept[variable]))
                padding = [(0, int(other == axis)) for other in range(marginal.ndim)]
                marginal = xp.take(xp.pad(marginal, padding), place, axis=axis)
        parts = [Factor(free, marginal)]
        for variable in target:
            if variable not in free:
                state = states[variable] if variable in self._is_clamped else kept[variable]
                parts.append(Factor((variable,), np.arange(sizes[variable])[:, None] == state))
        joint = functools.reduce(
            operator.mul,
            (aligned(values, (*scope, CASES), (*target, CASES)) for scope, values in parts),
        )
        return joint.reshape(math.prod(joint.shape[:-1]), -1)


def side_by_side(posteriors: Sequence[Array], num_cases: int) -> Array:
    """All targets' posteriors as one array [cases, states]."""
    xp = namespace(posteriors)
    return xp.concatenate([xp.broadcast_to(part, (len(part), num_cases)) for part in posteriors]).T
