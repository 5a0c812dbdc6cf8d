"""Tuned and amortised proposals on unlikely evidence, beside likelihood weighting and AIS-BN."""

import warnings

import jax
import numpy as np

import jaxbn
from experiments import common

KEY = jax.random.key(0)


def effective_share(
    net: jaxbn.Network, evidence: dict, proposal: object, count: int
) -> tuple[float, str]:
    try:
        post = jaxbn.query(jax.random.key(1), net, evidence, proposal=proposal, num_samples=count)
    except jaxbn.JaxbnError:
        return 0.0, "no weight"
    share = float(post.ess) / count
    return share, f"{100 * share:.3g}%" + "*" * int(post.status != jaxbn.Status.OK)


def compare(name: str) -> list[object]:
    net, evidence = (
        jaxbn.load(common.network_path(name)),
        common.cases(name)["unlikely"]["evidence"],
    )
    ais_seconds, ais = common.timed(lambda: jaxbn.ais_bn_proposal(KEY, net, evidence))
    seconds, tuned = common.timed(lambda: jaxbn.tune_proposal(KEY, net, evidence).proposal)
    shares, texts = zip(
        *(effective_share(net, evidence, proposal, 300_000) for proposal in ({}, ais, tuned)),
        strict=True,
    )
    jax.clear_caches()
    return [name, *texts, shares[2] / shares[0] if shares[0] else "", ais_seconds, seconds]


def amortised() -> list[object]:
    """The 50 least likely of 5,000 fresh draws of alarm's leaves, and its unlikely case."""
    net = jaxbn.load(common.network_path("alarm"))
    seconds, tuned = common.timed(lambda: jax.block_until_ready(jaxbn.amortize_proposal(KEY, net)))
    draws = jaxbn.forward_sample(jax.random.key(2), net, num_samples=5000)
    leaves = set(net.variables).difference(*map(net.parents, net.variables))
    batch = net.evidence(codes={name: draws[name] for name in leaves})
    rare = net.evidence(
        codes=np.asarray(batch.codes)[np.argsort(jaxbn.query(KEY, net, batch).log_evidence)[:50]]
    )
    row: list[object] = [seconds]
    for evidence in (rare, common.cases("alarm")["unlikely"]["evidence"]):
        before, after = (
            jaxbn.query(KEY, net, evidence, proposal=proposal).ess
            for proposal in ({}, tuned.proposal)
        )
        row += [float(np.median(before)), float(np.median(after))]
    return row


if __name__ == "__main__":
    warnings.simplefilter("ignore", jaxbn.JaxbnWarning)
    common.print_machine("optax")
    header = [
        "training, s",
        "median ESS, weighting",
        "amortised",
        "corpus case, weighting",
        "amortised",
    ]
    common.print_table(header, [amortised()])
    header = [
        "ESS / draws",
        "weighting",
        "AIS-BN",
        "tuned",
        "tuned / weighting",
        "AIS-BN, s",
        "tuning, s",
    ]
    common.print_table(header, map(compare, common.case_networks()))
