"""Splitting work across a mesh of devices, which may belong to several processes.

Every process runs the same calls on the same arguments. Small results are gathered onto all
devices, so that every process can read them and takes the same decisions.

The work gets what all devices share as arguments. It should close over no array that may already
lie on a mesh, since JAX cannot index such an array inside `shard_map`.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxbn.core.arrays import Array, is_key
from jaxbn.core.errors import JaxbnError, quoted
from jaxbn.core.pytrees import split_arrays

_WHOLE = PartitionSpec()


def checked_mesh(mesh: object) -> Mesh | None:
    if mesh is None or (isinstance(mesh, Mesh) and not mesh.empty):
        return mesh
    raise JaxbnError(
        "mesh must be a jax.sharding.Mesh, such as "
        f"jax.make_mesh((jax.device_count(),), ('devices',)), not {quoted(mesh)}."
    )


def split_rows(mesh: Mesh | None, work: Callable[..., Any], rows: Any, *shared: Any) -> Any:
    """`work(rows, *shared)`, where each device takes a block of rows and keeps its results."""
    if mesh is None:
        return work(rows, *shared)
    count = len(jax.tree.leaves(rows)[0])
    if count % mesh.size:
        filled = np.minimum(np.arange(count + -count % mesh.size), count - 1)
        rows = jax.tree.map(lambda leaf: jnp.asarray(leaf)[filled], rows)
    arrays, rebuild = split_arrays(shared, lambda leaf: isinstance(leaf, jax.Array))
    mesh, split = _typed_like(mesh, rows, arrays), PartitionSpec(mesh.axis_names)
    if mesh.explicit_axes:
        rows = jax.reshard(rows, NamedSharding(mesh, split))
        arrays = jax.reshard(arrays, NamedSharding(mesh, _WHOLE))
    results = jax.shard_map(
        lambda rows, arrays: work(rows, *rebuild(arrays)),
        mesh=mesh,
        in_specs=(split, _WHOLE),
        out_specs=split,
        check_vma=False,  # it would need every loop's starting value marked as varying
    )(rows, arrays)
    # Few operations accept an array that is split along explicit axes.
    results = gathered(mesh, results) if mesh.explicit_axes else results
    return jax.tree.map(lambda leaf: leaf[:count], results)


def one_each(mesh: Mesh, work: Callable[..., Any], pieces: Any, *shared: Any) -> Any:
    """`work(piece, *shared)` for as many pieces as there are devices, stacked."""

    def own_piece(block: Any, *shared: Any) -> Any:
        result = work(jax.tree.map(lambda leaf: leaf[0], block), *shared)
        return jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], result)

    return split_rows(mesh, own_piece, pieces, *shared)


def draws_per_device(mesh: Mesh, count: int) -> int:
    return 2 * -(-count // (2 * mesh.size))


def split_draws(mesh: Mesh | None, draw: Callable[..., Any], count: int, *shared: Any) -> Any:
    """`draw(0, count, *shared)`, where each device makes and keeps an even run of the last axis."""
    if mesh is None:
        return draw(np.int32(0), count, *shared)
    share = draws_per_device(mesh, count)

    def joined(runs: Array) -> Array:
        return jnp.moveaxis(runs, 0, -2).reshape(*runs.shape[1:-1], -1)[..., :count]

    firsts = share * jnp.arange(mesh.size, dtype=jnp.int32)
    runs = one_each(mesh, lambda first, *shared: draw(first, share, *shared), firsts, *shared)
    return jax.tree.map(joined, runs)


def gathered(mesh: Mesh | None, tree: Any) -> Any:
    """Results, whole on every device."""
    if mesh is None:
        return tree
    mesh = _typed_like(mesh, tree)
    place = jax.reshard if mesh.explicit_axes else jax.lax.with_sharding_constraint
    return place(tree, NamedSharding(mesh, _WHOLE))


def copied_to(mesh: Mesh, tree: Any) -> Any:
    """Known values on every device. Unlike `device_put`, this sends nothing between processes."""
    everywhere = NamedSharding(_typed_like(mesh), _WHOLE)

    def copied(leaf: Array) -> Array:
        if is_key(leaf):
            words = copied(jax.random.key_data(leaf))
            return jax.random.wrap_key_data(words, impl=jax.random.key_impl(leaf))
        array = np.asarray(leaf)
        return jax.make_array_from_callback(array.shape, everywhere, lambda _: array)

    return jax.tree.map(copied, tree)


def from_each_device(mesh: Mesh | None, values: np.ndarray) -> np.ndarray:
    """What each device's process passed here, stacked. It waits for them all."""
    if mesh is None or not mesh.is_multi_process:
        return values[None]
    split = NamedSharding(_typed_like(mesh), PartitionSpec(mesh.axis_names))
    own = jax.make_array_from_callback((mesh.size, *values.shape), split, lambda _: values[None])
    return np.asarray(_gather(mesh, own))


_gather = jax.jit(gathered, static_argnums=0)


def _typed_like(mesh: Mesh, *values: Any) -> Mesh:
    """The mesh with automatic axes, unless the caller's program already uses explicit ones."""
    in_use = [jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(values)]
    if any(other.explicit_axes for other in (jax.sharding.get_abstract_mesh(), *in_use)):
        return mesh
    return Mesh(mesh.devices, mesh.axis_names)
