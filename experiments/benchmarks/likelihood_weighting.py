"""Likelihood weighting beside pgmpy, pyAgrum and a C loop: five observed leaves, all marginals.

python -m experiments.benchmarks.likelihood_weighting [weighting] [proposals] [others]
The others are forward sampling that keeps its draws, first calls, memory and loading.
Every contender's marginals are checked against the exact ones, to show that the work is the same.
"""

import ctypes
import functools
import graphlib
import json
import logging
import os
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxbn
from experiments import common

NETWORKS = ("alarm", "hepar2", "andes", "pathfinder", "pigs", "link", "munin")
ROUNDS = 5

Marginals = dict[str, np.ndarray]
Runner = Callable[[int], tuple[int, Marginals]]  # draws asked for -> draws made, and the answer


def with_jaxbn(name: str, evidence: dict[str, str], *, jit: bool = False) -> Runner:
    net, key = jaxbn.load(common.network_path(name)), jax.random.key(0)

    def query(key: jax.Array, net: jaxbn.Network, count: int) -> jaxbn.Posterior:
        return jaxbn.query(key, net, evidence, method="likelihood_weighting", num_samples=count)

    call: Any = jax.jit(query, static_argnums=2) if jit else query
    return lambda count: (count, jax.block_until_ready(call(key, net, count)))


def with_c(name: str, evidence: dict[str, str], *flags: str) -> Runner:
    with tempfile.TemporaryDirectory() as folder:
        source, built = Path(__file__).with_suffix(".c"), f"{folder}/baseline.so"
        subprocess.run(
            ["cc", "-O3", "-march=native", *flags, "-shared", "-fPIC", source, "-o", built],
            check=True,
        )
        library = ctypes.CDLL(built)
    net = jaxbn.load(common.network_path(name))
    order = list(
        graphlib.TopologicalSorter({v: net.parents(v) for v in net.variables}).static_order()
    )
    tables = [np.ascontiguousarray(net.table(v), np.float32) for v in order]
    sizes = [table.shape[-1] for table in tables]
    starts = np.cumsum([0, *sizes])
    arrays = [
        np.int32(sizes),
        np.int32([net.states(v).index(evidence[v]) if v in evidence else -1 for v in order]),
        np.int32(np.cumsum([0, *(table.ndim - 1 for table in tables)])),
        np.int32([order.index(parent) for v in order for parent in net.parents(v)]),
        np.int32([stride // 4 for table in tables for stride in table.strides[:-1]]),
        np.int32(np.cumsum([0, *(table.size for table in tables)])),
        np.concatenate([table.ravel() for table in tables]),
        np.concatenate([table.cumsum(axis=-1).ravel() for table in tables]),
        np.int32(starts),
    ]

    def run(count: int) -> tuple[int, Marginals]:
        tally = np.zeros(starts[-1])
        pointers = [ctypes.c_void_p(array.ctypes.data) for array in (*arrays, tally)]
        library.likelihood_weighting(ctypes.c_long(count), len(order), *pointers)
        return count, dict(
            zip(order, np.split(tally / tally[: sizes[0]].sum(), starts[1:-1]), strict=True)
        )

    return run


@functools.cache
def pgmpy_sampler(name: str) -> Any:
    from pgmpy.readwrite import BIFReader
    from pgmpy.sampling import BayesianModelSampling

    logging.getLogger("pgmpy").setLevel(logging.ERROR)
    return BayesianModelSampling(BIFReader(common.unzipped(name)).get_model())


def with_pgmpy(name: str, evidence: dict[str, str]) -> Runner:
    sampler = pgmpy_sampler(name)
    states = sampler.model.states

    def run(count: int) -> tuple[int, Marginals]:
        frame = sampler.likelihood_weighted_sample(
            list(evidence.items()), count, seed=0, show_progress=False, n_jobs=1
        )
        weights = frame["_weight"] / frame["_weight"].sum()
        return count, {
            v: weights.groupby(frame[v]).sum().reindex(states[v], fill_value=0).to_numpy()
            for v in states
        }

    return run


def with_pyagrum(name: str, evidence: dict[str, str]) -> Runner:
    import pyagrum

    net = pyagrum.loadBN(common.unzipped(name))

    def run(count: int) -> tuple[int, Marginals]:
        engine = pyagrum.WeightedSampling(net)
        engine.setEvidence(evidence)
        engine.setEpsilon(1e-300)
        engine.setMinEpsilonRate(1e-300)
        engine.setMaxIter(count)
        engine.makeInference()
        return engine.nbrIterations(), {v: engine.posterior(v).toarray() for v in net.names()}

    return run


def random_words() -> float:
    """Millions of Threefry words a second on all cores, made as the kernel makes them."""
    from jaxbn.core.workers import outermost_jit
    from jaxbn.montecarlo.random_bits import uniform_integers  # the ceiling has no public form

    chunk, chunks, cores = 8192, 20_000, os.cpu_count() or 1

    def words(seed: jax.Array) -> jax.Array:
        def refill(stream: jax.Array, _: jax.Array) -> jax.Array:
            return uniform_integers(seed, stream, 0, chunk)

        # The last row alone is kept, but a loop of unknown length cannot skip the others.
        return jax.lax.fori_loop(0, seed[0].astype(int), refill, refill(0, seed))

    run, seed = outermost_jit(words), np.uint32([chunks, 1])
    run(seed)
    with ThreadPoolExecutor(cores) as pool:
        seconds = common.best_time(
            lambda: list(pool.map(lambda _: run(seed).block_until_ready(), range(cores)))
        )
    return cores * chunk * chunks / seconds / 1e6


def forward_speeds(name: str) -> np.ndarray:
    """Millions of kept node draws a second in each round, from jaxbn and from pgmpy."""
    net, key, peer = jaxbn.load(common.network_path(name)), jax.random.key(0), pgmpy_sampler(name)
    nodes = len(net.variables)
    counts = np.array([3 * 10**8 // nodes, max(20_000, 4 * 10**6 // nodes)])
    contenders = [
        lambda: jax.block_until_ready(jaxbn.forward_sample(key, net, num_samples=counts[0])),
        lambda: peer.forward_sample(int(counts[1]), seed=0, show_progress=False, n_jobs=1),
    ]
    contenders[0]()
    seconds = np.array([[common.timed(run)[0] for run in contenders] for _ in range(ROUNDS)])
    return counts * nodes / seconds / 1e6


def speeds(name: str) -> tuple[np.ndarray, list[float]]:
    """Millions of node draws a second, [rounds, contenders], and each one's worst error."""
    case = common.cases(name)["light"]
    evidence, nodes = case["evidence"], len(case["marginals"]) + len(case["evidence"])
    contenders = [  # pgmpy gets enough draws to spread its cost for each variable
        (with_jaxbn(name, evidence), 5 * 10**8 // nodes),
        (with_jaxbn(name, evidence, jit=True), 5 * 10**8 // nodes),
        (with_c(name, evidence), 5 * 10**7 // nodes),
        (with_c(name, evidence, "-DBRANCH_FREE"), 5 * 10**7 // nodes),
        (with_pgmpy(name, evidence), max(20_000, 4 * 10**6 // nodes)),
        (with_pyagrum(name, evidence), max(50, 5 * 10**4 // nodes)),
    ]
    for run, count in contenders[:2]:  # to compile
        run(count)
    rates, errors = np.zeros((ROUNDS, len(contenders))), [0.0] * len(contenders)
    for own in rates:  # in turns, so that a noisy spell touches them all
        for index, (run, count) in enumerate(contenders):
            seconds, (made, marginals) = common.timed(lambda run=run, count=count: run(count))
            own[index] = made * nodes / seconds / 1e6
            errors[index] = common.worst_error(marginals, case["marginals"])
    return rates, errors


def _row(name: str, rates: np.ndarray) -> list[object]:
    """The medians, and then each round's own ratios as a median and a range."""
    eager, traced, c, pgmpy, _ = rates.T
    ratios = (
        common.with_range(its, digits)
        for its, digits in ((eager / pgmpy, 0), (traced / pgmpy, 0), (eager / c, 1))
    )
    return [name, *np.median(rates, axis=0).tolist(), *ratios]


def weighting() -> None:
    results, rates = {name: speeds(name) for name in NETWORKS}, {}
    for name, (own, _) in results.items():  # only the faster C loop counts
        rates[name] = np.delete(own, 2 + np.median(own[:, 2:4], axis=0).argmin(), axis=1)
    rates["geometric mean"] = np.exp(np.log(list(rates.values())).mean(axis=0))
    names = ["jaxbn", "jaxbn in jit", "C", "pgmpy", "pyAgrum"]
    header = ["M node draws/s", *names, "vs pgmpy", "in jit, vs pgmpy", "vs C"]
    common.print_table(header, (_row(*its) for its in rates.items()))
    common.print_table(["bare bits, M/s"], [[random_words()]])
    names.insert(3, "branch-free C")
    common.print_table(["worst error", *names], ([name, *its[1]] for name, its in results.items()))


def proposals() -> None:
    """Drawing from a proposal that is already built, on the typical cases."""

    def row(name: str) -> list[object]:
        net, key = jaxbn.load(common.network_path(name)), jax.random.key(0)
        evidence, nodes = common.cases(name)["typical"]["evidence"], len(net.variables)
        planning, buckets = common.timed(lambda: jaxbn.mini_bucket_proposal(net, evidence))
        rates = []
        for proposal, work in ((jaxbn.epis_bn_proposal(net, evidence), 200), (buckets, 40)):
            options = {"proposal": proposal, "num_samples": work * 10**6 // nodes}
            run = functools.partial(jaxbn.query, key, net, evidence, **options)
            rates.append(work / np.median([common.timed(run)[0] for _ in range(1 + ROUNDS)][1:]))
        return [name, *rates, planning]

    header = ["M node draws/s", "EPIS-BN's tables", "mini-buckets", "planning those, s"]
    common.print_table(header, map(row, ("alarm", "andes", "pigs", "munin")))


def fresh_call(name: str, count: int) -> dict[str, float]:
    run = with_jaxbn(name, common.cases(name)["light"]["evidence"])
    first, second = (common.timed(lambda n=n: run(n))[0] for n in (count, min(count, 10_000)))
    return {"first": first, "second": second, "megabytes": common.peak_megabytes()}


def others() -> None:
    import pyagrum

    rates = {name: forward_speeds(name) for name in NETWORKS}
    rates["geometric mean"] = np.exp(np.log(list(rates.values())).mean(axis=0))
    rows = (
        [name, *np.median(its, axis=0), common.with_range(its[:, 0] / its[:, 1], 0)]
        for name, its in rates.items()
    )
    common.print_table(["M kept node draws/s", "jaxbn", "pgmpy", "ratio"], rows)

    def first_call(name: str) -> list[object]:
        calls = [common.in_new_process(__file__, name, 10_000) for _ in range(2)]
        return [name, *(min(call[which] for call in calls) for which in ("first", "second"))]

    common.print_table(
        ["10,000 draws", "first call, s", "second call, s"], map(first_call, NETWORKS)
    )
    memory = (
        [f"{n:,}", common.in_new_process(__file__, "munin", n)["megabytes"]] for n in (10**6, 10**7)
    )
    common.print_table(["munin draws", "peak MB"], memory)
    plain = common.unzipped("munin")
    loads = [
        common.best_time(lambda load=load: load(plain)) for load in (jaxbn.load, pyagrum.loadBN)
    ]
    common.print_table(["loading munin", "jaxbn", "pyAgrum"], [["seconds", *loads]])


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    if sys.argv[1:] and sys.argv[1] in NETWORKS:
        print(json.dumps(fresh_call(sys.argv[1], int(sys.argv[2]))))
    else:
        common.print_machine("pgmpy", "pyagrum")
        parts = {"weighting": weighting, "proposals": proposals, "others": others}
        for part in sys.argv[1:] or parts:
            parts[part]()
