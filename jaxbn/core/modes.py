"""JAX's debugging modes are the caller's, and jaxbn's own code runs without them.

That code broadcasts, mixes masks with floats, marks gaps and failures by NaN, and relies on
compiled loops. The modes hold again for all that the caller does with a result.
"""

import contextlib
import functools
import inspect
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

import jax

Parameters = ParamSpec("Parameters")
Result = TypeVar("Result")
Class = TypeVar("Class", bound=type)

_STANDARD: dict[str, tuple[Any, Any]] = {
    "jax_disable_jit": (jax.disable_jit, False),
    "jax_debug_nans": (jax.debug_nans, False),
    "jax_debug_infs": (jax.debug_infs, False),
    "jax_numpy_rank_promotion": (jax.numpy_rank_promotion, "allow"),
    "jax_numpy_dtype_promotion": (jax.numpy_dtype_promotion, "standard"),
}
_LOCAL_TO_A_THREAD: tuple[Any, ...] = (
    jax.enable_x64,
    jax.default_device,
    jax.default_matmul_precision,
    jax.threefry_partitionable,
)
_EXPLICIT_AXES = (
    "An argument is split along an explicit mesh axis, which jaxbn's code cannot follow. Make the "
    "mesh with axis_types of jax.sharding.AxisType.Auto, or call jaxbn inside jax.shard_map, or "
    "pass whole arrays and mesh=."
)


def in_standard_modes(function: Callable[Parameters, Result]) -> Callable[Parameters, Result]:
    """For every public call, and for rules of ours that JAX may call after it has returned."""

    @functools.wraps(function)
    def call(*arguments: Parameters.args, **options: Parameters.kwargs) -> Result:
        with contextlib.ExitStack() as stack:
            for name, (mode, standard) in _STANDARD.items():
                if getattr(jax.config, name) != standard:
                    stack.enter_context(mode(standard))
            if (device := _other_kind_of_device(arguments, options)) is not None:
                stack.enter_context(jax.default_device(device))
            try:
                return function(*arguments, **options)
            except Exception as error:
                is_new = _EXPLICIT_AXES not in getattr(error, "__notes__", ())
                if is_new and _is_split_explicitly((arguments, options)):
                    error.add_note(_EXPLICIT_AXES)
                raise

    return call


def _is_split_explicitly(given: Any) -> bool:
    if isinstance(given, dict | list | tuple):  # by hand, since a user's keys need not be sortable
        return any(map(_is_split_explicitly, given.values() if isinstance(given, dict) else given))
    while isinstance(given, jax.core.Tracer) and hasattr(given, "batch_dim"):
        given = given.val  # `vmap` hides the split of its own axis
    return isinstance(given, jax.Array) and any(jax.typeof(given).sharding.spec)


def on_cpu() -> bool:
    return _default_platform() == "cpu"


def _default_platform() -> str:
    device = jax.default_device.value or jax.default_backend()
    return getattr(device, "platform", device)


def _other_kind_of_device(arguments: tuple[Any, ...], options: dict[str, Any]) -> Any:
    """JAX runs work where a mesh or a committed array lies, so the schedule follows those too."""
    has_key = arguments and isinstance(arguments[0], jax.Array)  # so the back end has started
    if not has_key or jax.default_backend() == "cpu":
        return None
    given = options.get("mesh"), arguments, list(options.values())
    for leaf in jax.tree.leaves(given, is_leaf=lambda node: isinstance(node, dict)):
        if isinstance(leaf, jax.sharding.Mesh):
            device = leaf.local_devices[0]
        elif (
            isinstance(leaf, jax.Array) and not isinstance(leaf, jax.core.Tracer) and leaf.committed
        ):
            device = next(iter(leaf.sharding.addressable_devices))
        else:
            continue
        return None if device.platform == _default_platform() else device
    return None


def methods_in_standard_modes(cls: Class) -> Class:
    """`in_standard_modes` for a class's public methods and properties."""
    for name, member in list(vars(cls).items()):
        if name.startswith("_") and name not in ("__init__", "__call__", "__getitem__"):
            continue
        if inspect.isfunction(member):
            setattr(cls, name, in_standard_modes(member))
        elif isinstance(member, property) and member.fget is not None:
            setattr(cls, name, property(in_standard_modes(member.fget)))
    return cls


def thread_settings() -> tuple[Any, ...]:
    """Those of JAX's settings that change a result, and that another thread would not see."""
    return tuple(setting.value for setting in _LOCAL_TO_A_THREAD)


@contextlib.contextmanager
def with_thread_settings(values: tuple[Any, ...]) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        for setting, value in zip(_LOCAL_TO_A_THREAD, values, strict=True):
            stack.enter_context(setting(value))
        yield
