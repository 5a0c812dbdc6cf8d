"""Two CPU devices beside one core, and what devices exchange. Needs Linux, to pin the cores."""

import json
import os
import re
import sys

import numpy as np

from experiments import common

NETWORKS = ("alarm", "andes", "munin")


def seconds_on(count: int) -> dict[str, float]:
    """In a process that has only that many cores, with a device for each."""
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:count])
    import jax

    import jaxbn

    jax.config.update("jax_num_cpu_devices", count)
    key, mesh = jax.random.key(0), jax.make_mesh((count,), ("devices",)) if count > 1 else None

    def query(name: str, num_cases: int = 0):
        net, case = jaxbn.load(common.network_path(name)), common.cases(name)["light"]["evidence"]
        draws = 10**9 // len(net.variables) // (num_cases or 1)
        options = {"method": "likelihood_weighting", "num_samples": draws, "mesh": mesh}
        return lambda: jaxbn.query(key, net, [case] * num_cases or case, **options)

    model = jaxbn.StochasticVolatility(mu=-1.02, rho=0.9702, sigma=0.178)
    series = np.tile(jaxbn.simulate(key, model, num_steps=500).observations, (16, 1))
    works = {f"query on {name}": query(name) for name in NETWORKS}
    works["1,000 cases on alarm"] = query("alarm", 1000)
    works["16 filters"] = lambda: jaxbn.particle_filter(
        key, model, series, lengths=[500] * 16, num_particles=10_000, mesh=mesh
    )
    return {
        label: common.best_time(lambda work=work: jax.block_until_ready(work()))
        for label, work in works.items()
    }


def exchanged(name: str) -> list[object]:
    """Bytes from the compiled code for eight devices, and draws from the first progress report."""
    import jax

    import jaxbn

    net, case = jaxbn.load(common.network_path(name)), common.cases(name)["light"]["evidence"]
    key, mesh, rounds = jax.random.key(0), jax.make_mesh((8,), ("devices",)), []
    options = {"method": "likelihood_weighting", "num_samples": 10**9}
    split = jax.jit(lambda key: jaxbn.query(key, net, case, mesh=mesh, **options))
    gathers = re.findall(r"= (.*?) all-gather\(", split.lower(key).compile().as_text())
    shapes = re.findall(r"\[([\d,]+)\]", " ".join(gathers))
    size = 4 * sum(int(np.prod(list(map(int, shape.split(","))))) for shape in shapes) // 8
    options["num_samples"] = 10**9 // len(net.variables)
    jaxbn.query(key, net, case, progress=rounds.append, **options)
    return [name, f"{size:,}", f"{round(rounds[0] * options['num_samples']):,}"]


if __name__ == "__main__" and len(sys.argv) > 1:
    print(json.dumps(seconds_on(int(sys.argv[1]))))
elif __name__ == "__main__":
    common.print_machine()
    runs = [[common.in_new_process(__file__, count) for count in (1, 2)] for _ in range(2)]
    best = {label: [min(pair[n][label] for pair in runs) for n in (0, 1)] for label in runs[0][0]}
    common.print_table(
        ["seconds", "one core", "two devices", "speed-up"],
        ([label, one, two, one / two] for label, (one, two) in best.items()),
    )
    os.environ["JAX_NUM_CPU_DEVICES"] = "8"
    common.print_table(["", "bytes a segment", "draws a segment"], map(exchanged, NETWORKS))
