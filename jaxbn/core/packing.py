"""States packed several to a byte, as the digits of one number in mixed radix."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxbn.core.arrays import AnyArray, Array, take
from jaxbn.core.schedule import rows_where

MOST_PACKED_STATES, LARGEST_RADIX = 256, 128

_ROWS_AT_ONCE = 2**10  # on an accelerator


class Packing(NamedTuple):
    """For each variable: its state is `bytes[row] // stride % size`."""

    row: AnyArray
    stride: AnyArray
    size: AnyArray
    reciprocal: AnyArray  # of stride * size, in units of 2^-16
    margin: AnyArray  # keeps its rounding from crossing into another digit


class Packed(NamedTuple):
    """Stands for `states[variables, draws]`."""

    bytes: Array
    packing: Packing

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.packing.row), self.bytes.shape[1]

    @property
    def dtype(self) -> np.dtype:
        return self.bytes.dtype


def packing_of(rows: np.ndarray, strides: np.ndarray, sizes: np.ndarray) -> Packing:
    reciprocals = np.round(2**16 / (strides * sizes)).astype(np.int32)
    margins = np.where(reciprocals * strides * sizes >= 2**16, 128, 255)
    return Packing(rows, *(its.astype(np.uint16) for its in (strides, sizes, reciprocals, margins)))


def states_of(states: Array | Packed, variable: Array) -> Array:
    """`states[variable]`. No vector unit divides integers. So a 16-bit product that wraps round
    finds how far through its cycle the digit is, and a second one scales that. This is exact."""
    if not isinstance(states, Packed):
        return take(states, variable)
    size, reciprocal, margin = (take(its, variable)[..., None] for its in states.packing[2:])
    joint = take(states.bytes, take(states.packing.row, variable)).astype(jnp.uint16)
    return ((joint * reciprocal + margin) >> 7) * size >> 9


def unpacked(states: Array | Packed) -> Array:
    if not isinstance(states, Packed):
        return states
    return rows_where(
        jnp.ones(states.shape[0], bool),
        lambda variable: states_of(states, variable).astype(states.dtype),
        _ROWS_AT_ONCE,
    )
