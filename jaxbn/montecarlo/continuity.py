"""Showing that an expression with a branch is continuous where the branch changes, as `elu` is."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

COMPARISONS: dict[str, Any] = {
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
    "eq": np.equal,
    "ne": np.not_equal,
}
_ANALYTIC: dict[str, Any] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "neg": np.negative,
    "pow": np.power,
    "square": np.square,
    "sqrt": np.sqrt,
    "exp": np.exp,
    "expm1": np.expm1,
    "log": np.log,
    "log1p": np.log1p,
    "tanh": np.tanh,
    "sin": np.sin,
    "cos": np.cos,
    "logistic": lambda x: 1 / (1 + np.exp(-x)),
    "erf": np.vectorize(math.erf),
    "erfc": np.vectorize(math.erfc),
    "convert_element_type": lambda x: x * 1.0,
}
_PIECEWISE: dict[str, Any] = COMPARISONS | {
    "max": np.maximum,
    "min": np.minimum,
    "abs": np.abs,
    "not": np.logical_not,
    "and": np.logical_and,
    "or": np.logical_or,
    "select_n": lambda holds, otherwise, then: np.where(holds, then, otherwise),
}
ELEMENTWISE = frozenset({*_ANALYTIC, *_PIECEWISE})

_TRIALS, _FEWEST_DEFINED = 64, 4


@dataclass(eq=False)
class Expression:
    """An elementwise operation, a constant, or with neither an unknown."""

    operation: str | None = None
    inputs: tuple["Expression", ...] = ()
    constant: float | None = None
    is_bool: bool = False
    parts: frozenset["Expression"] = field(default=frozenset(), repr=False)  # all below it


def is_continuous_across(expression: Expression, comparison: Expression) -> bool:
    """Whether both outcomes of the comparison give one value, where its two sides are equal.

    All else is given random values, of many sizes. An analytic identity that holds at those holds
    everywhere, and whatever cannot be evaluated is taken as free, which can only make this false.
    """
    pinned, level = comparison.inputs
    if pinned.constant is not None or pinned in level.parts:
        pinned, level = level, pinned
    generator, unknowns = np.random.default_rng(0), dict[Expression, np.ndarray]()

    def unknown(part: Expression) -> np.ndarray:
        if part not in unknowns:
            values = generator.normal(size=_TRIALS) * 10 ** generator.uniform(-2, 2, _TRIALS)
            unknowns[part] = values > 0 if part.is_bool else values
        return unknowns[part]

    signed = pinned.inputs[0] if pinned.operation == "abs" else pinned

    def value(part: Expression, known: dict[Expression, Any]) -> Any:
        if part not in known:
            feels_it = comparison in part.parts or signed in part.parts
            if part.constant is not None:
                known[part] = np.full(_TRIALS, part.constant)
            elif part.operation in _ANALYTIC or (part.operation in _PIECEWISE and feels_it):
                operation = (_ANALYTIC | _PIECEWISE)[part.operation]
                known[part] = operation(*(value(one, known) for one in part.inputs))
            else:
                known[part] = unknown(part)
        return known[part]

    with np.errstate(all="ignore"):
        edge = value(level, {})
        at_edge = {signed: edge * (-1) ** np.arange(_TRIALS)} | {pinned: edge}
        one, other = (
            value(expression, at_edge | {comparison: np.full(_TRIALS, side)}) * 1.0
            for side in (False, True)
        )
        counts = (np.isfinite(one) | np.isfinite(other)) & ((signed is pinned) | (edge >= 0))
        agrees = np.isclose(one, other, rtol=1e-6, atol=1e-12)
    return bool(counts.sum() >= _FEWEST_DEFINED and agrees[counts].all())
