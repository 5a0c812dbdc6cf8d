"""`auto` on every corpus case: its error, and a whole process beside pyAgrum's junction tree."""

import json

from experiments import common
from experiments.benchmarks.first_answer import PYAGRUM, whole_process, with_jaxbn


def compare(name: str) -> list[object]:
    path, ours, theirs, methods, errors, log_errors = common.unzipped(name), [], [], set(), [], []
    for case in common.cases(name).values():
        seconds, answer = with_jaxbn(path, case["evidence"])
        ours.append(f"{seconds:.1f}")
        methods.add(answer["method"])
        errors.append(common.worst_error(answer["marginals"], case["marginals"]))
        log_errors.append(abs(answer["log_evidence"] - case["log_evidence"]))
        seconds, answer = whole_process(
            "-c", PYAGRUM, path, json.dumps(case["evidence"]), patience=30
        )
        theirs.append(f"{seconds:.1f}" if answer else "none")
    times = " / ".join(ours), " / ".join(theirs)
    return [name, "+".join(sorted(methods)), max(errors), max(log_errors), *times]


if __name__ == "__main__":
    common.print_machine("pyagrum")
    header = ["light / typical / unlikely", "method", "marginal error", "log P(e) error"]
    common.print_table([*header, "jaxbn, s", "pyAgrum, s"], map(compare, common.case_networks()))
