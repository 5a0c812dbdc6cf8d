"""A whole process with an empty compilation cache: `jaxbn query` beside scripts for the peers.

Each reads the same plain BIF file, and prints every marginal. A time counts only if they are all
within 0.01. jaxbn and pyAgrum get the best of five, in turns.
"""

import json
import os
import subprocess
import sys
import tempfile

from experiments import common

PYAGRUM = """
import json, sys, pyagrum
net = pyagrum.loadBN(sys.argv[1])
engine = pyagrum.LazyPropagation(net)
engine.setEvidence(json.loads(sys.argv[2]))
engine.makeInference()
print(json.dumps({name: engine.posterior(name).tolist() for name in net.names()}))
"""
PGMPY = """
import json, sys
from pgmpy.readwrite import BIFReader
net, evidence = BIFReader(sys.argv[1]).get_model(), json.loads(sys.argv[2])
hidden = [name for name in net if name not in evidence]
"""
PGMPY_METHODS = {
    "elimination": """
from pgmpy.inference import VariableElimination
engine = VariableElimination(net)
print(json.dumps(
    {name: engine.query([name], evidence, show_progress=False).values.tolist() for name in hidden}
))
""",
    "weighting": """
from pgmpy.sampling import BayesianModelSampling
frame = BayesianModelSampling(net).likelihood_weighted_sample(
    list(evidence.items()), 30_000, seed=0, show_progress=False, n_jobs=1
)
weights, states = frame["_weight"] / frame["_weight"].sum(), net.states
print(json.dumps({
    name: weights.groupby(frame[name]).sum().reindex(states[name], fill_value=0).tolist()
    for name in hidden
}))
""",
}


def whole_process(*words: str, patience: float = 60) -> tuple[float, dict | None]:
    """Seconds from start to exit, and the JSON that it printed if it finished."""
    with tempfile.TemporaryDirectory() as cache:
        options = {"env": os.environ | {"XDG_CACHE_HOME": cache}, "stderr": subprocess.DEVNULL}
        try:
            seconds, output = common.timed(
                lambda: subprocess.check_output(
                    [sys.executable, *words], timeout=patience, **options
                )
            )
        except subprocess.SubprocessError:
            return patience, None
    return seconds, json.loads(output)


def with_jaxbn(path: str, evidence: dict[str, str]) -> tuple[float, dict]:
    flags = [word for item in evidence.items() for word in ("-e", "=".join(item))]
    seconds, answer = whole_process("-m", "jaxbn", "query", path, *flags, "--json")
    marginals = {name: list(states.values()) for name, states in answer["marginals"].items()}
    return seconds, answer | {"marginals": marginals}


def compare(name: str, kind: str) -> list[object]:
    path, case = common.unzipped(name), common.cases(name)[kind]
    given = path, json.dumps(case["evidence"])

    def ours() -> tuple[float, dict]:
        seconds, answer = with_jaxbn(path, case["evidence"])
        return seconds, answer["marginals"]

    def best(runs: list[tuple[float, dict | None]]) -> object:
        right = [
            s for s, found in runs if found and common.worst_error(found, case["marginals"]) <= 0.01
        ]
        return min(right) if right else f"none, after {min(s for s, _ in runs):.0f}"

    in_turns = [(ours(), whole_process("-c", PYAGRUM, *given)) for _ in range(5)]
    pgmpy = [whole_process("-c", PGMPY + method, *given) for method in PGMPY_METHODS.values()]
    return [
        f"{name}, {kind}",
        *map(best, zip(*in_turns, strict=True)),
        *(best([run]) for run in pgmpy),
    ]


if __name__ == "__main__":
    common.print_machine("pgmpy", "pyagrum")
    common.print_table(
        ["seconds", "jaxbn", "pyAgrum", *(f"pgmpy, {method}" for method in PGMPY_METHODS)],
        (compare(name, kind) for name in ("alarm", "munin") for kind in ("light", "typical")),
    )
