"""Are error bars right when the status is OK? Starved runs on every case, over many keys.

Usage: calibration.py [KEYS]
"""

import collections
import sys
import warnings

import common
import jax
import numpy as np

import jaxbn

SAMPLES = (10_000, 100_000)  # the second with a fifth of the keys
PROPOSALS = {
    "likelihood weighting": lambda net, evidence: {},
    "mini-bucket at 2^12": lambda net, evidence: jaxbn.mini_bucket_proposal(
        net, evidence, max_table_size=2**12
    ),
}


def check(post: jaxbn.Posterior, case: dict) -> tuple[float, float, bool]:
    """The share of true values within the 95% intervals, and the worst error beyond six stderr."""
    post = jax.device_get(post)
    names = case["marginals"]
    errors = np.abs(np.concatenate([np.asarray(post[name]) - names[name] for name in names]))
    stderr = np.concatenate([np.asarray(post.stderr[name]) for name in names])
    log_error = abs(post.log_evidence - case["log_evidence"])
    excess = max((errors - 6 * stderr).max(), log_error - 6 * post.log_evidence_stderr)
    return (errors <= 1.96 * stderr).mean(), excess, log_error <= 1.96 * post.log_evidence_stderr


def main(num_keys: int) -> None:
    runs, passed = collections.Counter(), collections.defaultdict(list)
    for name in common.case_networks():
        net = jaxbn.load(common.network_path(name))
        for case in common.cases(name).values():
            for method, build in PROPOSALS.items():
                proposal = build(net, case["evidence"])
                for count in [SAMPLES[0]] * num_keys + [SAMPLES[1]] * (num_keys // 5):
                    runs[method] += 1
                    key = jax.random.key(runs.total())
                    try:
                        post = jaxbn.query(
                            key, net, case["evidence"], proposal=proposal, num_samples=count
                        )
                    except jaxbn.JaxbnError:
                        continue  # no draw had weight, which counts as not OK
                    if post.status == jaxbn.Status.OK:
                        passed[method].append(check(post, case))
        jax.clear_caches()
    rows = []
    for method, results in passed.items():
        coverage, excess, log_coverage = np.array(results).T
        rows.append(
            [
                method,
                runs[method],
                len(results) / runs[method],
                coverage.mean(),
                log_coverage.mean(),
                excess.max(),
            ]
        )
    common.print_machine()
    common.print_table(
        ["", "runs", "share OK", "coverage", "of log P(e)", "worst error beyond 6 stderr"], rows
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", jaxbn.JaxbnWarning)
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 5)
