"""What a function computes, as a digest of its trace.

JAX keeps compiled code by a function's identity, which stays the same when its closure, a global or
a module's weights change. Users who never called `jit` do not expect that, so their code goes by
what it does.
"""

import hashlib
import weakref
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from jaxbn.core.arrays import is_key, is_traced

_digests: weakref.WeakKeyDictionary[Any, bytes] = weakref.WeakKeyDictionary()


class Behaviour:
    """Equal for functions that compute the same, from the same constants, on such arguments.

    A function that closes over a traced value has no equal.
    """

    def __init__(self, function: Callable[..., Any], *arguments: Any) -> None:
        # The jaxpr is kept, so that no object that the digest knows by its address is replaced.
        self._jaxpr, constants, results = detached(function, *arguments)
        self.is_repeatable = not is_traced(constants)
        values = _hashed(constants) if self.is_repeatable else object()
        self._identity = digest(self._jaxpr), values, results

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Behaviour) and self._identity == other._identity

    def __hash__(self) -> int:
        return hash(self._identity)


def traced_afresh(function: Callable[..., Any], *arguments: Any) -> tuple[Any, Any]:
    """The closed jaxpr, past JAX's cache of traces, and the structure of its results."""
    traced, shapes = jax.make_jaxpr(lambda *given: function(*given), return_shape=True)(*arguments)
    return traced, jax.tree.structure(shapes)


def detached(function: Callable[..., Any], *arguments: Any) -> tuple[Any, list[Any], Any]:
    """A fresh jaxpr, its constants apart, and the structure of its results.

    NumPy constants are copied. Their owner may write to them, and JAX goes on using its own float32
    form of such an array for as long as anything holds that form.
    """
    traced, results = traced_afresh(function, *arguments)
    constants = [c if isinstance(c, jax.Array | jax.Ref) else np.array(c) for c in traced.consts]
    # In JAX 0.12 a jaxpr holds its constants.
    return ClosedJaxpr(traced, []) if traced.jaxpr is traced else traced.jaxpr, constants, results


def evaluated(jaxpr: Any, *given: Any) -> list[Any]:
    """Of a `detached` jaxpr, from its constants and then its arguments."""
    count = len(jaxpr.constvars)
    return jax.core.eval_jaxpr(jaxpr, given[:count], *given[count:])


def run_detached(work: Callable[[], Any]) -> Any:
    """`work()`, for a user's code inside a trace that JAX will keep."""
    jaxpr, constants, results = detached(work)
    return results.unflatten(evaluated(jaxpr, *constants))


def digest(jaxpr: Any) -> bytes:
    """Of a jaxpr's operations, but not of the constants that it closes over."""
    if jaxpr not in _digests:
        _digests[jaxpr] = _hashed(list(_parts(jaxpr)))
    return _digests[jaxpr]


def _parts(jaxpr: Any) -> Iterator[Any]:
    numbers: dict[Any, int] = {}

    def defined(variables: list[Any]) -> list[Any]:
        numbers.update({new: len(numbers) + at for at, new in enumerate(variables)})
        return [(str(new.aval), getattr(new.aval, "weak_type", None)) for new in variables]

    def read(atoms: list[Any]) -> list[Any]:
        return [[np.asarray(a.val)] if isinstance(a, Literal) else numbers[a] for a in atoms]

    yield defined([*jaxpr.constvars, *jaxpr.invars])
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        # A rule for derivatives or batching is a new object in each trace, so it is left out.
        settings = [
            (setting, value)
            for setting, value in equation.params.items()
            if not name.startswith("custom_") or not _is_rule(value)
        ]
        yield name, read(equation.invars), settings, defined(equation.outvars)
    yield read(jaxpr.outvars)


def _is_rule(value: Any) -> bool:
    return callable(value) or hasattr(value, "call_wrapped")


def _hashed(value: Any) -> bytes:
    found = hashlib.blake2b(digest_size=16)

    def add(value: Any) -> None:
        if isinstance(value, list | tuple):
            found.update(b"(")
            for item in value:
                add(item)
            found.update(b")")
        elif isinstance(value, ClosedJaxpr):
            add((digest(value.jaxpr), value.consts))
        elif isinstance(value, Jaxpr):
            found.update(digest(value))
        elif is_key(value):
            add(jax.random.key_data(value))
        elif (
            hasattr(value, "__array__") and hasattr(value, "shape") and not isinstance(value, type)
        ):
            array = np.asarray(value)
            found.update(f"{array.dtype}{array.shape}".encode() + array.tobytes())
        else:
            found.update(repr(value).encode() + b",")

    with jax.core.eval_context():
        add(value)
    return found.digest()
