"""Conditional distributions other than tables.

A CPD is any pytree with `parents` (names), `states` (labels, or None for a real number), and two
methods written for one draw: `sample(key, *parents)` and `log_prob(value, *parents)`. Discrete
values are state positions. The built-in kinds are plain data, which `kernels.py` evaluates.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import jax

from jaxbn.core.arrays import AnyArray, Array, Key
from jaxbn.core.pytrees import pytree_of_fields
from jaxbn.model.domain import Label, checked_labels
from jaxbn.model.table import checked_parents, float_array


class CPD(Protocol):
    """What a node of your own needs: any pytree with these members, written for one draw.

    `states` is None for a continuous variable. Discrete values, the parents' too, are state
    positions. There is no need to inherit from this class.

    >>> import typing, jax, jaxbn
    >>> class Noisy(typing.NamedTuple):
    ...     scale: float
    ...     parents: tuple = ("x",)
    ...     states: None = None
    ...     def sample(self, key, x):
    ...         return x + self.scale * jax.random.laplace(key)
    ...     def log_prob(self, value, x):
    ...         return jax.scipy.stats.laplace.logpdf(value, x, self.scale)
    >>> jaxbn.Network({"x": jaxbn.Gaussian(0, 1), "y": Noisy(0.5)}).parents("y")
    ('x',)
    """

    @property
    def parents(self) -> Sequence[str]: ...

    @property
    def states(self) -> Sequence[Label] | None: ...

    def sample(self, key: Key, *parents: Array) -> Array: ...

    def log_prob(self, value: Array, *parents: Array) -> Array: ...


_STATIC = {"static": True}
_LATER = _STATIC | {"later": True}


@dataclass(frozen=True, eq=False, kw_only=True)
class BuiltIn:
    parents: Sequence[str] = field(metadata=_STATIC, default=())
    states: Sequence[Label] | None = field(metadata=_STATIC, default=None)

    def _settle(self, *arrays: str, num_states: Callable[[], int] | None = None) -> None:
        given = {name: getattr(self, name) for name in arrays if getattr(self, name) is not None}
        self.__dict__.update({name: float_array(value, name) for name, value in given.items()})
        states = range(num_states()) if self.states is None and num_states else self.states
        self.__dict__.update(
            parents=checked_parents(self.parents),
            states=None if states is None else checked_labels(states),
        )


@pytree_of_fields
@dataclass(frozen=True, eq=False)
class Gaussian(BuiltIn):
    """N(mean + weights . continuous parents, std^2), for each state of the discrete parents.

    Each array has an axis for each discrete parent in order, or none if it is the same for all.
    `weights` has one more, for the continuous parents in order.

    >>> import jax, jaxbn
    >>> y = jaxbn.Gaussian(1, 0.5, weights=[2], parents=["x"])
    >>> net = jaxbn.Network({"x": jaxbn.Gaussian(0, 1), "y": y})
    >>> jaxbn.query(jax.random.key(0), net)["y"].tolist()  # the mean and the variance
    [1.0, 4.25]
    """

    mean: AnyArray
    std: AnyArray
    weights: AnyArray = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        self._settle("mean", "std", "weights")


@pytree_of_fields
@dataclass(frozen=True, eq=False)
class Softmax(BuiltIn):
    """P(state) is proportional to exp(bias + weights . continuous parents).

    `bias` is (states,) and `weights` (states, continuous parents), after any discrete parents'
    axes.

    >>> import jax, jaxbn
    >>> alarm = jaxbn.Softmax([0, -1], [[0], [2]], parents=["heat"], states=["off", "on"])
    >>> net = jaxbn.Network({"heat": jaxbn.Gaussian(0, 1), "alarm": alarm})
    >>> round(float(jaxbn.query(jax.random.key(0), net, {"heat": 0.5})["alarm"][1]), 2)
    0.5
    """

    bias: AnyArray
    weights: AnyArray

    def __post_init__(self) -> None:
        self._settle("bias", "weights", num_states=lambda: (self.bias.shape or (0,))[-1])


@pytree_of_fields
@dataclass(frozen=True, eq=False)
class NoisyOr(BuiltIn):
    """P(off) = (1 - leak) prod (1 - strength), over the parents that are on.

    The variable and its parents have two states each: off, then on. Or else `on` is the label that
    means on, in each of them that has it. It may also be a list of such labels.

    >>> import jax, jaxbn
    >>> cough = jaxbn.NoisyOr([0.8, 0.5], leak=0.1, parents=["flu", "dust"])
    >>> rare = jaxbn.Table([0.9, 0.1])
    >>> net = jaxbn.Network({"flu": rare, "dust": rare, "cough": cough})
    >>> round(float(jaxbn.query(jax.random.key(0), net, {"flu": 1, "dust": 1})["cough"][0]), 2)
    0.09
    """

    strengths: AnyArray
    leak: AnyArray = field(default=0.0, kw_only=True)
    on: Any = field(default=None, kw_only=True, metadata=_LATER)

    def __post_init__(self) -> None:
        if self.on is not None:
            self.__dict__["on"] = (
                tuple(self.on) if isinstance(self.on, list | set | tuple) else (self.on,)
            )
        self._settle("strengths", "leak", num_states=lambda: 2)


@pytree_of_fields
@dataclass(frozen=True, eq=False)
class NoisyMax(BuiltIn):
    """Each parent and the leak draw a state, and the latest in state order wins.

    `effects[i]` is (states of parent i, states), with a distribution in each row, like `leak`.

    >>> import jax, jaxbn
    >>> effect = [[1, 0, 0], [0.2, 0.5, 0.3]]
    >>> fever = jaxbn.NoisyMax([effect], leak=[0.9, 0.1, 0], parents=["flu"])
    >>> net = jaxbn.Network({"flu": jaxbn.Table([0.9, 0.1]), "fever": fever})
    >>> round(float(jaxbn.query(jax.random.key(0), net, {"flu": 1})["fever"][0]), 2)
    0.18
    """

    effects: Sequence[Array]
    leak: Array = field(kw_only=True)

    def __post_init__(self) -> None:
        self.__dict__["effects"] = tuple(float_array(effect, "effects") for effect in self.effects)
        self._settle("leak", num_states=lambda: (self.leak.shape or (0,))[-1])


@pytree_of_fields
@dataclass(frozen=True, eq=False)
class Deterministic(BuiltIn):
    """`function(*parents)`, or with `parameters`, `function(parameters, *parents)`.

    With `states` it gives a state position. Without, it gives a number, and cannot be observed.
    Discrete parents come as state positions. With `labels=True` they come as their labels, which
    must be numbers. `labels=False` says that positions are meant, whatever the labels are.

    >>> import jax, jaxbn
    >>> same = jaxbn.Deterministic(lambda a, b: a == b, parents=["a", "b"], states=["no", "yes"])
    >>> net = jaxbn.Network({"a": jaxbn.Table([0.9, 0.1]), "b": jaxbn.Table([0.8, 0.2]), "c": same})
    >>> round(float(jaxbn.query(jax.random.key(0), net)["c"][1]), 2)
    0.74
    """

    function: Callable[..., Array] = field(metadata=_STATIC)
    parameters: Any = None
    labels: Any = field(default=None, kw_only=True, metadata=_LATER)

    def __post_init__(self) -> None:
        self._settle()


@pytree_of_fields
@dataclass(frozen=True, eq=False)
class FromDistribution(BuiltIn):
    """`function(*parents)`, or `function(parameters, *parents)`, gives a scalar distribution.

    That is any object with `sample` and `log_prob`, such as one of NumPyro's or Distrax's.
    `labels` is as for `Deterministic`.

    >>> import jax, jaxbn
    >>> import numpyro.distributions as dist
    >>> wait = jaxbn.FromDistribution(lambda busy: dist.Exponential(1.0 + busy), parents=["busy"])
    >>> net = jaxbn.Network({"busy": jaxbn.Table([0.5, 0.5]), "wait": wait})
    >>> round(float(jaxbn.query(jax.random.key(0), net, {"wait": 1.0})["busy"][1]), 3)
    0.424
    """

    function: Callable[..., Any] = field(metadata=_STATIC)
    parameters: Any = None
    labels: Any = field(default=None, kw_only=True, metadata=_LATER)

    def __post_init__(self) -> None:
        self._settle()


def applied(cpd: Deterministic | FromDistribution, parents: Sequence[Array]) -> Any:
    if cpd.labels:  # a network has put each parent's labels there
        pairs = zip(cpd.labels, parents, strict=True)
        parents = [value if its is None else jax.numpy.array(its)[value] for its, value in pairs]
    return (
        cpd.function(*parents) if cpd.parameters is None else cpd.function(cpd.parameters, *parents)
    )


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Node:
    """A CPD as a network holds it: only its arrays are leaves, and its parents can be renamed."""

    arrays: list[Array]
    rebuild: Callable[[list[Array]], Any] = field(metadata=_STATIC)
    parents: tuple[str, ...] = field(metadata=_STATIC)
    states: tuple[Label, ...] | None = field(metadata=_STATIC)

    @property
    def cpd(self) -> Any:
        return self.rebuild(self.arrays)
