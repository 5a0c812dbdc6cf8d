"""Each public call that computes, as a function of a key and of arguments that are arrays."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import jaxbn
from tests import models
from tests.filtering import known
from tests.filtering.test_particle_filter import Guide
from tests.scaling.calls import MIXED, MIXED_CASE, Normal, log_bell

_rng = np.random.default_rng(12)
NET = models.random_network(_rng, 5, least_states=2, most_states=3, zeros=0)
CASE = NET.evidence({"v4": "s0", "v2": dict.fromkeys(NET.states("v2"), 1.0) | {"s0": 3.0}})
BATCH = NET.evidence([{"v4": "s0"}, {"v3": "s1"}])
GRID = models.grid(_rng, 2)
SERIES = _rng.normal(size=4)
FEW = {"num_samples": 512}
PARTICLES = {"num_particles": 64}


def _query(**options):
    return lambda key, net, case: jaxbn.query(key, net, case, **options)


def _with_proposal(make):
    return lambda key, net, case: jaxbn.query(key, net, case, proposal=make(key, net, case), **FEW)


def _summaries(key, net, case):
    draws = jaxbn.likelihood_weighting(key, net, case, **FEW)
    return (
        draws.marginal("X"),
        draws.probability({"C": 1}, given={"D": 1}),
        draws.resample(key).expectation(lambda d: d["C"]),
        draws.quantile("X", [0.1, 0.5]),
        net.log_prob(draws.as_evidence())[:3],
    )


def _paths(key, model, series, **options):
    out = jaxbn.particle_filter(key, model, series, keep_history=True, **PARTICLES, **options)
    method = "ancestors" if options else "backward"
    return (
        out.log_likelihood,
        jaxbn.smooth(key, model, out, num_paths=3, method=method),
        jaxbn.forecast(key, model, out.state, num_steps=2, num_paths=3),
    )


def _online(key, model, series):
    state, _ = jaxbn.filter_init(key, model, series[0], proposal=Guide(), **PARTICLES)
    return jaxbn.filter_step(key, model, state, series[1], proposal=Guide())[1]


_SHORT = {"num_steps": 2, "num_samples": 32}

CALLS = {
    "exact": (_query(), NET, CASE),
    "exact batch": (_query(), NET, BATCH),
    "weighting": (_query(method="likelihood_weighting", **FEW), NET, CASE),
    "weighting batch": (_query(method="likelihood_weighting", **FEW), NET, BATCH),
    "rejection": (_query(method="rejection", num_samples=4096), NET, CASE),
    "mini_bucket": (_query(method="mini_bucket", **FEW), GRID, GRID.evidence()),
    "collapsed": (_query(method="collapsed", cutset="g0_0", **FEW), GRID, GRID.evidence()),
    "other nodes": (
        _query(method="likelihood_weighting", num_samples=4096),
        MIXED,
        MIXED.evidence(MIXED_CASE),
    ),
    "mutilated": (_with_proposal(lambda _, *given: jaxbn.mutilated(*given)), NET, CASE),
    "exact_proposal": (_with_proposal(lambda _, *given: jaxbn.exact_proposal(*given)), NET, CASE),
    "epis_bn_proposal": (
        _with_proposal(lambda _, *given: jaxbn.epis_bn_proposal(*given)),
        NET,
        CASE,
    ),
    "ais_bn_proposal": (functools.partial(jaxbn.ais_bn_proposal, **_SHORT), NET, CASE),
    "forward_sample": (functools.partial(jaxbn.forward_sample, **FEW), NET),
    "rejection_sample": (functools.partial(jaxbn.rejection_sample, **FEW), NET, CASE),
    "importance_sample": (
        functools.partial(jaxbn.importance_sample, **FEW),
        NET,
        BATCH,
        {"v0": NET.cpds["v0"]},
    ),
    "summaries": (_summaries, MIXED, MIXED.evidence({"E": 1})),
    "log_prob": (lambda _, net, case: net.log_prob(case), NET, NET.evidence(codes=np.ones(5, int))),
    "proposal_loss": (
        functools.partial(jaxbn.proposal_loss, **FEW),
        NET,
        CASE,
        {"v0": NET.cpds["v0"]},
    ),
    "tune_proposal": (functools.partial(jaxbn.tune_proposal, **_SHORT), NET, CASE),
    "amortize_proposal": (
        lambda key, net: jaxbn.amortize_proposal(key, net, **_SHORT).history,
        NET,
    ),
    "particle_filter": (_paths, known.hidden_markov(), np.array([1, 0, 1])),
    "switching_filter": (
        functools.partial(_paths, proposal="optimal"),
        known.switching_walk(),
        SERIES,
    ),
    "dynamic network": (
        _paths,
        known.dynamic_network(),
        known.dynamic_network().evidence({"Y": [1, 0]}),
    ),
    "batch of series": (
        lambda key, model, series, lengths: (
            jaxbn.particle_filter(key, model, series, lengths=lengths, **PARTICLES).log_likelihood
        ),
        known.linear_walk(),
        SERIES.reshape(2, 2),
        np.array([2, 1]),
    ),
    "filter_step": (_online, known.Walk(), SERIES),
    "simulate": (functools.partial(jaxbn.simulate, num_steps=3), known.switching_walk()),
    "kalman_smoother": (
        lambda _, *given: jaxbn.kalman_smoother(*given),
        known.linear_walk(),
        SERIES,
    ),
    "importance_sample_density": (
        lambda key, guess: jaxbn.importance_sample_density(key, log_bell, guess, **FEW),
        Normal(1.2),
    ),
    "rejection_sample_density": (
        lambda key, guess, bound: jaxbn.rejection_sample_density(
            key, log_bell, guess, log_bound=bound, num_samples=8
        ),
        Normal(1.5),
        3.0,
    ),
    "adaptive_rejection_sample": (
        lambda key, lower: jaxbn.adaptive_rejection_sample(
            key, log_bell, lower=lower, num_samples=8
        ),
        0.5,
    ),
    "tune_density_proposal": (
        lambda key, guess: jaxbn.tune_density_proposal(key, log_bell, guess, **_SHORT),
        Normal(1.5),
    ),
    "tune_filter_proposal": (
        lambda key, *given: jaxbn.tune_filter_proposal(key, *given, num_steps=2, **PARTICLES),
        known.Walk(),
        SERIES,
        Guide(),
    ),
}


def on_device(arguments):
    return jax.tree.map(jnp.asarray, arguments)


def assert_same(found, expected):
    for one, other in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(np.float64(one), np.float64(other), rtol=2e-3, atol=2e-5)
