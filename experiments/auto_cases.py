"""`auto` on every corpus case: its error, and a whole process beside pyAgrum's junction tree."""

import json
import os
import subprocess
import sys
import tempfile

import common

PYAGRUM = """
import json, sys, pyagrum
net = pyagrum.loadBN(sys.argv[1])
engine = pyagrum.LazyPropagation(net)
engine.setEvidence(json.loads(sys.argv[2]))
engine.makeInference()
print(json.dumps({name: engine.posterior(name).tolist() for name in net.names()}))
"""
PATIENCE = 30  # seconds


def whole_process(command: list[str]) -> tuple[float, str | None]:
    """Seconds from start to exit with an empty compilation cache, and the output if it finished."""
    with tempfile.TemporaryDirectory() as cache:
        environment = {**os.environ, "XDG_CACHE_HOME": cache}
        try:
            return common.timed(
                lambda: subprocess.check_output(
                    command, env=environment, text=True, timeout=PATIENCE
                )
            )
        except subprocess.SubprocessError:
            return PATIENCE, None


def compare(name: str) -> list[object]:
    path, ours, theirs, methods, errors, log_errors = common.unzipped(name), [], [], set(), [], []
    for case in common.cases(name).values():
        flags = [word for item in case["evidence"].items() for word in ("-e", "=".join(item))]
        seconds, output = whole_process(
            [sys.executable, "-m", "jaxbn", "query", path, *flags, "--json"]
        )
        answer = json.loads(output or "")
        found = {
            variable: list(states.values()) for variable, states in answer["marginals"].items()
        }
        ours.append(f"{seconds:.1f}")
        methods.add(answer["method"])
        errors.append(common.worst_error(found, case["marginals"]))
        log_errors.append(abs(answer["log_evidence"] - case["log_evidence"]))
        seconds, output = whole_process(
            [sys.executable, "-c", PYAGRUM, path, json.dumps(case["evidence"])]
        )
        theirs.append(f"{seconds:.1f}" if output else "none")
    return [
        name,
        "+".join(sorted(methods)),
        max(errors),
        max(log_errors),
        " / ".join(ours),
        " / ".join(theirs),
    ]


if __name__ == "__main__":
    common.print_machine("pyagrum")
    header = [
        "light / typical / unlikely",
        "method",
        "marginal error",
        "log P(e) error",
        "jaxbn, s",
        "pyAgrum, s",
    ]
    common.print_table(header, map(compare, common.case_networks()))
