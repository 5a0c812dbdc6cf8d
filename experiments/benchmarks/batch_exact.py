"""All exact marginals for 10,000 rows of evidence, beside a loop of pyAgrum's LazyPropagation."""

import json
import sys

import jax
import numpy as np

import jaxbn
from experiments import common

ROWS, PEER_ROWS = 10_000, 300


def random_rows(net: jaxbn.Network, count: int) -> np.ndarray:
    """Codes of forward draws, each row observing its own random half of the leaves."""
    parents = {parent for name in net.variables for parent in net.parents(name)}
    codes = np.asarray(
        jaxbn.forward_sample(jax.random.key(0), net, num_samples=count).as_evidence().codes
    )
    is_leaf = np.array([name not in parents for name in net.variables])
    return np.where(
        is_leaf & (np.random.default_rng(0).random(codes.shape, np.float32) < 0.5), codes, -1
    )


def compare(name: str) -> list[object]:
    import pyagrum

    net, key = jaxbn.load(common.network_path(name)), jax.random.key(0)
    rows = [
        {v: net.states(v)[code] for v, code in zip(net.variables, row, strict=True) if code >= 0}
        for row in random_rows(net, ROWS)
    ]
    peer = pyagrum.loadBN(common.unzipped(name))
    engine, nodes = pyagrum.LazyPropagation(peer), [peer.idFromName(v) for v in net.variables]

    def loop() -> list[list[np.ndarray]]:
        answers = []
        for row in rows[:PEER_ROWS]:
            engine.setEvidence(row)
            engine.makeInference()
            answers.append([engine.posterior(node).toarray() for node in nodes])
        return answers

    ours = ROWS / common.best_time(lambda: jax.block_until_ready(jaxbn.query(key, net, rows)))
    seconds, expected = common.timed(loop)
    engine.setNumberOfThreads(1)  # often faster on small tables; the better time counts
    theirs = PEER_ROWS / min(seconds, common.timed(loop)[0])
    found = np.concatenate(list(jaxbn.query(key, net, rows).marginals.values()), axis=1)[:PEER_ROWS]
    difference = np.abs(found - [np.concatenate(row) for row in expected]).max()
    memory = [common.in_new_process(__file__, name, count) for count in (ROWS, 10 * ROWS)]
    return [name, ours, theirs, ours / theirs, float(difference), *memory]


if __name__ == "__main__" and len(sys.argv) > 1:
    model = jaxbn.load(common.network_path(sys.argv[1]))
    jaxbn.query(
        jax.random.key(0), model, model.evidence(codes=random_rows(model, int(sys.argv[2])))
    )
    print(json.dumps(common.peak_megabytes()))
elif __name__ == "__main__":
    common.print_machine("pyagrum")
    header = ["rows/s", "jaxbn", "pyAgrum", "ratio", "difference", "peak MB", "at 100,000 rows"]
    common.print_table(header, map(compare, ("alarm", "hepar2", "win95pts")))
