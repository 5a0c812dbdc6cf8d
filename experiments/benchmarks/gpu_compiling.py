"""What XLA's compiler makes of each method for an H100 and an A100. Nothing is run.

python -m experiments.benchmarks.gpu_compiling [H100] [A100]
It needs JAX's CUDA plug-in, but no GPU: see `make compile-gpu`.
"""

import os
import sys
from collections.abc import Iterator

import jax
import numpy as np

import jaxbn
from experiments import common
from experiments.benchmarks.every_method import jobs
from experiments.benchmarks.gpu_programs import CARDS, Card, compiled, regions_of
from jaxbn.core.schedule import chunk_size

DRAWS, STEPS = 10**8, 750


def long_runs(card: Card) -> Iterator[list[object]]:
    """Likelihood weighting, whose loop over chunks is within a loop over segments."""
    for name in ("alarm", "munin") if common.CORPUS.is_dir() else ():
        net = jaxbn.load(common.network_path(name))

        def ask(key: jax.Array, evidence: jaxbn.Evidence, net: jaxbn.Network = net) -> object:
            return jaxbn.query(key, net, evidence, method="likelihood_weighting", num_samples=DRAWS)

        program = compiled(card, ask, jax.random.key(0), net.evidence())
        loops, size = list(regions_of(program.as_text()).loops()), len(net.variables)
        _, chunk = (loop for loop in loops if loop.turns is None)
        node_draws = size * chunk_size(size, DRAWS)
        yield [
            name,
            chunk.launches(),
            node_draws / chunk.launches(),
            chunk.bytes_written() / node_draws,
            max(loop.turns or 0 for loop in loops),
            program.memory_analysis().temp_size_in_bytes / 1e6,
        ]


def long_filters(card: Card) -> Iterator[list[object]]:
    """Every launch of the call is counted, and every step resamples if it may."""
    model = jaxbn.StochasticVolatility(mu=-1.0, rho=0.9, sigma=0.3)
    for count in (1000, 100_000, 4_000_000):

        def run(key: jax.Array, series: jax.Array, count: int = count) -> object:
            return jaxbn.particle_filter(key, model, series, num_particles=count)

        program = compiled(card, run, jax.random.key(0), np.zeros(STEPS, np.float32))
        whole = regions_of(program.as_text())
        yield [
            f"{count:,} particles",
            whole.launches() / STEPS,
            whole.waits() / STEPS,
            whole.bytes_written() / STEPS / count,
            program.memory_analysis().temp_size_in_bytes / 1e6,
        ]


def whole_calls(card: Card) -> Iterator[list[object]]:
    for job in jobs():
        program = compiled(card, job.run, jax.random.key(0), job.data)
        whole = regions_of(program.as_text())
        yield [
            job.name,
            whole.launches(),
            whole.waits(),
            whole.bytes_written() / 1e6,
            program.memory_analysis().temp_size_in_bytes / 1e6,
        ]


if __name__ == "__main__":
    jax.config.update("jax_platforms", "cpu")
    os.environ["JAXBN_SCHEDULE"] = "accelerator"
    common.print_machine()
    for title in sys.argv[1:] or CARDS:
        header = ["launches a chunk", "node draws a launch", "bytes a node draw", "longest loop"]
        common.print_table([title, *header, "peak MB"], long_runs(CARDS[title]))
        header = ["launches a step", "waits a step", "bytes a particle step", "peak MB"]
        common.print_table([title, *header], long_filters(CARDS[title]))
        header = ["launches", "waits", "MB written", "peak MB"]
        common.print_table([title, *header], whole_calls(CARDS[title]))
