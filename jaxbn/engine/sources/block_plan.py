"""Packing variables into blocks, each of which is drawn at once from its joint table.

A plan follows the graph alone, so every case of evidence shares it, and its compiled code. A
block's table has a row for each state of its parents outside the block. A row has a column for each
joint state of its members, and is padded to a power of two.
"""

import collections
import functools
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import numpy as np

from jaxbn.core.arrays import AnyArray
from jaxbn.core.lookup import Addresses, Scope, addresses, narrowed, strides_of
from jaxbn.core.packing import LARGEST_RADIX, MOST_PACKED_STATES, Packing, packing_of
from jaxbn.core.schedule import NO_STEP, layers_of

TILE = 1024  # entries that are built together. No row is longer, so none lies across two tiles.

_LARGEST_TABLE = 2**20  # past this, float32 cannot take an index apart
_MOST_MEMBERS, _CANDIDATES = 8, 48


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class BlockPlan:
    """Steps and factors are those of a `TableProgram`. Lists of them are padded with `NO_STEP`."""

    rows: Addresses  # these seven have one entry for each block
    entries: Addresses
    bits: AnyArray  # a row has 2^bits columns
    num_states: AnyArray  # the columns that are not padding
    steps: AnyArray  # [blocks, most members]
    factors: AnyArray  # [blocks, most factors], which are added up into one table
    axis_size: AnyArray  # [blocks, most axes]; the members come last
    step_axes: AnyArray  # [steps, arity]: a table's variables, as axes of its block
    factor_axes: AnyArray
    is_loose: AnyArray  # [factors] that lie in no block; None if all do
    tile_block: AnyArray
    packing: Packing  # a block's joint state is one byte
    layers: AnyArray  # of blocks, for an accelerator; otherwise None
    most_columns: int = field(metadata={"static": True})

    @property
    def num_entries(self) -> int:
        return len(self.tile_block) * TILE


class _Block(NamedTuple):
    parents: Scope
    members: Scope


@functools.lru_cache(maxsize=16)
def block_plan(
    drawn: tuple[Scope, ...],
    factors: tuple[tuple[int, Scope], ...],
    sizes: tuple[int, ...],
    most_entries: int,
    in_layers: bool,
) -> BlockPlan | None:
    """For the steps' scopes, and each factor's owner and scope. None if some table is too large."""
    alone = (_entries(_Block(scope[:-1], scope[-1:]), sizes) for scope in drawn)
    if max(sizes) > LARGEST_RADIX or max(alone) > _LARGEST_TABLE:
        return None
    blocks = _packed(drawn, sizes, most_entries)
    scopes = [(*block.parents, *block.members) for block in blocks]
    block_of = {variable: at for at, block in enumerate(blocks) for variable in block.members}
    step_of = {scope[-1]: step for step, scope in enumerate(drawn)}
    held: list[list[int]] = [[] for _ in blocks]
    for factor, (owner, scope) in enumerate(factors):
        if set(scope) <= set(scopes[block_of[owner]]):
            held[block_of[owner]].append(factor)
    is_loose = ~np.isin(np.arange(len(factors)), list(itertools.chain(*held)))

    def axes_in_block(owner: int, scope: Scope) -> list[int]:
        axes = scopes[block_of[owner]]
        return [axes.index(variable) if variable in axes else 0 for variable in scope]

    num_states = np.array([_joint(block.members, sizes) for block in blocks], np.int32)
    columns = np.array([_columns(int(count)) for count in num_states], np.int32)
    tiles = [-(-_entries(block, sizes) // TILE) for block in blocks]
    entries = addresses(scopes, np.cumsum([0, *tiles[:-1]]) * TILE, sizes)
    num_parents = np.array([len(block.parents) for block in blocks], np.int32)
    is_parent = np.arange(entries.stride.shape[1]) < num_parents[:, None]
    padded = entries.stride // num_states[:, None] * columns[:, None]
    entries = entries._replace(stride=np.where(is_parent, padded, entries.stride))
    entries = narrowed(entries, max(tiles) * TILE)
    strides = {v: at for block in blocks for v, at in strides_of(block.members, sizes).items()}
    places = np.array([(block_of[v], strides[v], size) for v, size in enumerate(sizes)], np.int32)
    waits = ((at, [block_of[v] for v in block.parents]) for at, block in enumerate(blocks))
    return BlockPlan(
        rows=entries._replace(arity=num_parents),
        entries=entries,
        bits=np.log2(columns).astype(np.int32),
        num_states=num_states,
        steps=_padded([[step_of[v] for v in block.members] for block in blocks], NO_STEP),
        factors=_padded(held, NO_STEP),
        axis_size=_padded([[sizes[v] for v in scope] for scope in scopes], 1),
        step_axes=_padded([axes_in_block(scope[-1], scope) for scope in drawn], 0),
        factor_axes=_padded(list(itertools.starmap(axes_in_block, factors)), 0),
        is_loose=is_loose if is_loose.any() else None,
        tile_block=np.repeat(np.arange(len(blocks), dtype=np.int32), tiles),
        packing=packing_of(*places.T),
        layers=layers_of(waits) if in_layers else None,
        most_columns=int(columns.max()),
    )


def _packed(drawn: Sequence[Scope], sizes: Sequence[int], most_entries: int) -> list[_Block]:
    """In an order in which they can be drawn. A block starts with the variable that has been ready
    for longest, and takes whichever adds the fewest rows, until no more fit."""
    parents: dict[int, Scope] = {}
    for *given, variable in drawn:  # one that comes before a parent is observed, and never drawn
        parents[variable] = tuple(filter(parents.__contains__, given))
    children = collections.defaultdict(list)
    for variable, its in parents.items():
        for parent in its:
            children[parent].append(variable)
    waiting = {variable: len(its) for variable, its in parents.items()}
    ready = collections.OrderedDict.fromkeys(v for v, count in waiting.items() if not count)

    def grown(block: _Block, variable: int) -> _Block:
        new = [v for v in parents[variable] if v not in block.parents and v not in block.members]
        return _Block((*block.parents, *new), (*block.members, variable))

    def next_member(block: _Block) -> int | None:
        inside = {*block.parents, *block.members}
        fitting: list[tuple[int, ...]] = []
        rows, states = _joint(block.parents, sizes), _joint(block.members, sizes)
        for order in (ready, reversed(ready)):
            for variable in itertools.islice(order, _CANDIDATES):
                columns = _columns(states * sizes[variable])
                more = math.prod([sizes[v] for v in parents[variable] if v not in inside])
                if columns <= MOST_PACKED_STATES and rows * more * columns <= most_entries:
                    fitting.append((more, -len(parents[variable]), len(fitting), variable))
        return min(fitting)[-1] if fitting and len(block.members) < _MOST_MEMBERS else None

    blocks: list[_Block] = []
    while ready:
        block = _Block((), ())
        member: int | None = next(iter(ready))
        while member is not None:
            block = grown(block, member)
            del ready[member]
            for child in children[member]:
                waiting[child] -= 1
                if not waiting[child]:
                    ready[child] = None
            member = next_member(block)
        blocks.append(block)
    return blocks


def _joint(variables: Scope, sizes: Sequence[int]) -> int:
    return math.prod(sizes[variable] for variable in variables)


def _columns(num_states: int) -> int:
    return max(1 << (num_states - 1).bit_length(), 2)


def _entries(block: _Block, sizes: Sequence[int]) -> int:
    return _joint(block.parents, sizes) * _columns(_joint(block.members, sizes))


def _padded(lists: Sequence[Sequence[int]], filling: int) -> np.ndarray:
    width = max(1, *map(len, lists))
    return np.array([[*its, *[filling] * (width - len(its))] for its in lists], np.int32)
