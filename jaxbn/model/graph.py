"""Algorithms on a directed graph, given as each node's parents by position."""

import heapq
from collections.abc import Iterable, Sequence
from typing import TypeAlias

import numpy as np

from jaxbn.core.errors import JaxbnError

Parents: TypeAlias = Sequence[Sequence[int]]


def children_of(parents: Parents) -> list[list[int]]:
    children: list[list[int]] = [[] for _ in parents]
    for child, its_parents in enumerate(parents):
        for parent in its_parents:
            children[parent].append(child)
    return children


def ancestors(parents: Parents, nodes: Iterable[int]) -> set[int]:
    """The given nodes, and every node with a path to one of them."""
    found = set(nodes)
    waiting = list(found)
    while waiting:
        for parent in parents[waiting.pop()]:
            if parent not in found:
                found.add(parent)
                waiting.append(parent)
    return found


def topological_order(parents: Parents, names: Sequence[str], owner: str) -> tuple[int, ...]:
    """Parents before children, otherwise in declared order. A cycle is an error that spells it."""
    children = children_of(parents)
    unplaced_parents = [len(its_parents) for its_parents in parents]
    ready = [node for node, count in enumerate(unplaced_parents) if count == 0]
    order = []
    while ready:
        node = heapq.heappop(ready)
        order.append(node)
        for child in children[node]:
            unplaced_parents[child] -= 1
            if unplaced_parents[child] == 0:
                heapq.heappush(ready, child)
    if len(order) < len(parents):
        cycle = _find_cycle(parents, set(range(len(parents))) - set(order))
        raise JaxbnError(f"{owner} has a cycle: {' -> '.join(names[node] for node in cycle)}.")
    return tuple(order)


def _find_cycle(parents: Parents, stuck: set[int]) -> list[int]:
    """Every stuck node has a stuck parent, so a walk up through them must meet itself."""
    step_of: dict[int, int] = {}
    node = min(stuck)
    while node not in step_of:
        step_of[node] = len(step_of)
        node = next(parent for parent in parents[node] if parent in stuck)
    return [node, *reversed(list(step_of)[step_of[node] :])]


def padded_parents(parents: Sequence[Sequence[int]]) -> np.ndarray:
    """[nodes, most parents], padded with the node itself."""
    width = max(1, *map(len, parents))
    return np.array(
        [[*its, *[node] * (width - len(its))] for node, its in enumerate(parents)], np.int32
    )
