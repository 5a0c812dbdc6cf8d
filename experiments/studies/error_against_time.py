"""Error against sampling time for every method on the unlikely cases.

Usage: python -m experiments.studies.error_against_time PICTURE.png
The error is the root mean square over all marginals. Building a proposal and compiling are not
counted, except for exact elimination, which is nothing else.
"""

import sys
import warnings

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxbn
from experiments import common

SECONDS = (0.03, 0.15, 0.6)
FLOOR = 1e-7  # the stored answers have seven digits


def methods(net: jaxbn.Network, evidence: dict) -> dict[str, dict]:
    return {
        "rejection": {"method": "rejection"},
        "likelihood weighting": {"method": "likelihood_weighting"},
        "AIS-BN": {"proposal": jaxbn.ais_bn_proposal(jax.random.key(0), net, evidence)},
        "EPIS-BN": {"proposal": jaxbn.epis_bn_proposal(net, evidence)},
        "mini-bucket": {"proposal": jaxbn.mini_bucket_proposal(net, evidence)},
        "collapsed": {"method": "collapsed"},
    }


def run(seed: int, net: jaxbn.Network, case: dict, **options: object) -> tuple[float, bool]:
    """The error, which is NaN if no draw had weight, and whether the status was OK."""
    try:
        post = jaxbn.query(jax.random.key(seed), net, case["evidence"], **options)
    except jaxbn.JaxbnError:
        return np.nan, False
    errors = np.concatenate(
        [np.asarray(post[name]) - values for name, values in case["marginals"].items()]
    )
    return max(np.sqrt(np.mean(errors**2)), FLOOR), post.status == jaxbn.Status.OK


def panel(axes: plt.Axes, name: str) -> list[object]:
    net, case = jaxbn.load(common.network_path(name)), common.cases(name)["unlikely"]
    last = []
    for number, (label, options) in enumerate(methods(net, case["evidence"]).items()):
        errors, is_ok = np.array(
            [
                run(seed, net, case, time_limit=limit, **options)
                for seed, limit in enumerate(SECONDS, 1)
            ]
        ).T
        axes.loglog(SECONDS, errors, "o-", color=f"C{number}", markerfacecolor="white", label=label)
        axes.loglog(SECONDS, np.where(is_ok, errors, np.nan), "o", color=f"C{number}")
        last.append(
            "no weight" if np.isnan(errors[-1]) else f"{errors[-1]:.1e}" + "*" * (not is_ok[-1])
        )
    seconds, (error, _) = common.timed(lambda: run(0, net, case, method="exact"))
    axes.loglog(seconds, error, "k*", markersize=10, label="exact")
    axes.set_title(f"{name}, P(e) = 1e{case['log_evidence'] / np.log(10):.0f}")
    jax.clear_caches()
    return [name, *last]


def andes(num_keys: int = 8) -> None:
    net, case = jaxbn.load(common.network_path("andes")), common.cases("andes")["unlikely"]
    options = methods(net, case["evidence"])
    errors = {}
    for label in ("likelihood weighting", "AIS-BN", "EPIS-BN"):
        squares = [
            run(seed, net, case, time_limit=0.4, **options[label])[0] ** 2
            for seed in range(num_keys)
        ]
        errors[label] = np.sqrt(np.mean(squares))
    rows = (
        [label, error, errors["likelihood weighting"] / error] for label, error in errors.items()
    )
    common.print_table([f"andes, 0.4 s, {num_keys} keys", "error", "times smaller"], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore", jaxbn.JaxbnWarning)
    common.print_machine()
    figure, grid = plt.subplots(
        3, 4, figsize=(13, 9), sharex=True, sharey=True, layout="constrained"
    )
    header = [
        f"error at {SECONDS[-1]} s",
        "rejection",
        "weighting",
        "AIS-BN",
        "EPIS-BN",
        "mini-bucket",
        "collapsed",
    ]
    common.print_table(header, map(panel, grid.flat, common.case_networks()))
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=7)
    figure.supxlabel("seconds of sampling (hollow: UNRELIABLE; absent: no draw had weight)")
    figure.supylabel("root mean square error of the marginals")
    figure.savefig(sys.argv[1], dpi=80)
    andes()
