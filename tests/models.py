"""Small networks that several tests use."""

import itertools

import numpy as np

from jaxbn import MarkovNetwork, Network, Table

NO_YES = ["no", "yes"]


def cause_and_effect():
    return Network(
        {
            "C": Table([0.8, 0.2], states=NO_YES),
            "E": Table([[0.9, 0.1], [0.3, 0.7]], parents=["C"], states=NO_YES),
        }
    )


def copies():
    return Network({"A": Table([0.3, 0.7]), "B": Table(np.eye(2), parents=["A"])})


def twenty_rare_children():
    children = {f"X{i}": Table([[0.999, 0.001], [0.998, 0.002]], parents=["Z"]) for i in range(20)}
    return Network({"Z": Table([0.5, 0.5]), **children}), dict.fromkeys(children, 1)


def random_rows(rng, shape, zeros=0.0):
    """Lopsided rows, with about that share of zeros but never a whole row of them."""
    rows = rng.dirichlet(np.full(shape[-1], 0.8), shape[:-1]) + 0.01
    rows[(rng.random(shape) < zeros) & (rows < rows.max(axis=-1, keepdims=True))] = 0
    return rows / rows.sum(axis=-1, keepdims=True)


def random_network(rng, size, *, most_states=4, most_parents=3, zeros=0.2, least_states=1):
    """Declared in a shuffled order, with parents in a shuffled order too."""
    sizes = rng.integers(least_states, most_states + 1, size)
    tables = {}
    for child in rng.permutation(size):
        parents = rng.permutation(child)[: rng.integers(min(1, child), most_parents + 1)]
        rows = random_rows(rng, (*sizes[parents], sizes[child]), zeros)
        states = [f"s{state}" for state in range(sizes[child])]
        tables[f"v{child}"] = Table(
            rows, parents=[f"v{parent}" for parent in parents], states=states
        )
    return Network(tables)


def random_evidence(rng, net, count):
    """A mix of states, sets and likelihoods, which one forward draw shows to be possible."""
    drawn = {}
    for name in sorted(net.variables, key=lambda name: int(name[1:])):
        row = net.table(name)[tuple(drawn[parent] for parent in net.parents(name))]
        drawn[name] = rng.choice(len(row), p=row)
    evidence = {}
    for name in rng.permutation(net.variables)[:count].tolist():
        states = net.states(name)
        state = states[drawn[name]]
        kinds = [
            state,
            state,
            {state, str(rng.choice(states))},
            rng.uniform(0.1, 3, len(states)).tolist(),
        ]
        evidence[name] = kinds[rng.integers(len(kinds))]
    return evidence


def grid(rng, side, *, strength=1.0, states=2):
    """A Markov network with loops and lopsided factors."""
    names = [[f"g{row}_{column}" for column in range(side)] for row in range(side)]
    pairs = [
        pair for line in (*names, *zip(*names, strict=True)) for pair in itertools.pairwise(line)
    ]
    factors = [(pair, np.exp(strength * rng.normal(size=(states, states)))) for pair in pairs]
    return MarkovNetwork(dict.fromkeys(itertools.chain(*names), states), factors)
