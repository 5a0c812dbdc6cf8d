"""Pieces for gradients through random draws."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal, jaxprs_in_params

from jaxbn.core.arrays import Array
from jaxbn.core.errors import JaxbnError

_JUMPS = frozenset(
    {"lt", "le", "gt", "ge", "argmax", "argmin", "floor", "ceil", "round", "sign", "top_k"}
)
_RANDOM, _TUNABLE = 1, 2


@jax.custom_jvp
def gradient_only(values: Array) -> Array:
    """Zeros that have the derivative of `values`. With no gradient asked for, they cost nothing.

    Added to a log weight, the log probability of a draw makes up for autodiff not seeing the draw.
    """
    # XLA drops the select. Without it, `vmap` would batch the derivative and not the zeros.
    return jax.lax.select(False, values, jnp.zeros_like(values))


@gradient_only.defjvp
def _gradient_only_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return gradient_only(primals[0]), jnp.where(jnp.isfinite(primals[0]), tangents[0], 0)


def refusing_gradients(values: Any, reason: str) -> Any:
    """`values` unchanged, but an error to differentiate."""

    def refuse(primals: Any, tangents: Any) -> Any:
        raise JaxbnError(reason)

    guarded = jax.custom_jvp(lambda values: values)
    guarded.defjvp(refuse)
    return guarded(values)


def find_jumps(function: Callable[..., Any], *random_arguments: Any) -> tuple[bool, list[Array]]:
    """Whether the result may jump as traced values that it closes over change, and those values.

    Autodiff through a draw is right only if it does not. This looks for a comparison or a rounding
    of something both random and tunable, so it may also find one that does no harm.
    """
    closed = jax.make_jaxpr(lambda *arguments: function(*arguments))(*random_arguments)
    is_tunable = [
        isinstance(value, jax.core.Tracer) and _is_float(value) for value in closed.consts
    ]
    marks = [_TUNABLE * flag for flag in is_tunable]
    marks += [_RANDOM | _TUNABLE * _is_float(variable.aval) for variable in closed.jaxpr.invars]
    jumps = _walk(closed.jaxpr, [*closed.jaxpr.constvars, *closed.jaxpr.invars], marks)[0]
    return jumps, [value for value, flag in zip(closed.consts, is_tunable, strict=True) if flag]


def _is_float(value: Any) -> bool:
    return jax.dtypes.issubdtype(value.dtype, np.floating)


def _walk(jaxpr: Any, inputs: Sequence[Any], input_marks: Sequence[int]) -> tuple[bool, list[int]]:
    marks = dict(zip(inputs, input_marks, strict=True))

    def read(variable: Any) -> int:
        return 0 if isinstance(variable, Literal) else marks.get(variable, 0)

    for equation in jaxpr.eqns:
        name, incoming = equation.primitive.name, list(map(read, equation.invars))
        joined = int(np.bitwise_or.reduce([0, *incoming]))
        outgoing = [joined] * len(equation.outvars)
        truncates = (
            name == "convert_element_type"
            and _is_float(equation.invars[0].aval)
            and not _is_float(equation.outvars[0].aval)
        )
        if joined == _RANDOM | _TUNABLE and (name in _JUMPS or truncates):
            return True, []
        # A function with its own derivative rule, such as softplus, answers for itself.
        for inner in () if name.startswith("custom_") else jaxprs_in_params(equation.params):
            is_call = name == "jit"
            jumps, results = _walk(
                inner, inner.invars, incoming if is_call else [joined] * len(inner.invars)
            )
            if jumps:
                return True, []
            outgoing = results if is_call else outgoing
        marks.update(zip(equation.outvars, outgoing, strict=True))
    return False, list(map(read, jaxpr.outvars))


def held_constant(tree: Any) -> Any:
    """`stop_gradient` that leaves known values known, for work on the host."""
    return jax.tree.map(
        lambda leaf: jax.lax.stop_gradient(leaf) if isinstance(leaf, jax.core.Tracer) else leaf,
        tree,
    )


def with_gradient_of(
    function: Callable[[Any, Any], Any], values: Any, tunable: Any, fixed: Any
) -> Any:
    """`values`, with the derivative in `tunable` of `function(tunable, fixed)`.

    The function is not even traced unless a gradient is asked for, so it must close over no tracer.
    """

    def rule(primals: Any, tangents: Any) -> tuple[Any, Any]:
        return attached(*primals), jax.jvp(
            lambda at: function(at, primals[2]), primals[1:2], tangents[1:2]
        )[1]

    attached = jax.custom_jvp(lambda values, tunable, fixed: values)
    attached.defjvp(rule)
    return attached(held_constant(values), tunable, held_constant(fixed))
