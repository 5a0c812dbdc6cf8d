"""One call of each kind that takes a mesh, for comparing devices, processes and schedules."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm

import jaxbn
from tests import models

_rng = np.random.default_rng(8)
NET = models.random_network(_rng, 9, least_states=2, most_states=5, zeros=0.05)
CASE = {"v8": {"s0", "s1"}, "v3": "s0", "v4": dict.fromkeys(NET.states("v4"), 1.0) | {"s0": 3.0}}
BATCH = [CASE, {}, {"v7": "s0"}, {"v8": "s1"}, {"v2": "s1"}]
GRID = models.grid(_rng, 3, states=3)
MIXED = jaxbn.Network(
    {
        "C": jaxbn.Table([0.8, 0.2]),
        "D": jaxbn.Table([0.3, 0.7]),
        "X": jaxbn.Gaussian([0.0, 3.0], [1.0, 2.0], parents=["C"]),
        "Y": jaxbn.Gaussian(1.0, 0.5, parents=["X"], weights=[2.0]),
        "E": jaxbn.Table([[0.9, 0.1], [0.4, 0.6]], parents=["D"]),
    }
)
MIXED_CASE = {"Y": 4.0, "E": 1}
VOLATILITY = jaxbn.StochasticVolatility(mu=-1.0, rho=0.9, sigma=0.3)
SERIES, LENGTHS = jaxbn.pad_series([_rng.normal(size=size) for size in (6, 3, 5)])


class Normal(NamedTuple):
    scale: float

    def sample(self, key):
        return self.scale * jax.random.normal(key, (2,))

    def log_prob(self, x):
        return norm.logpdf(x, 0, self.scale).sum()


def log_bell(x):
    return -0.5 * jnp.sum(x**2)


def _query(net, case, **options):
    options.setdefault("num_samples", 70_001)
    return lambda key, **mesh: jaxbn.query(key, net, case, **options, **mesh)


def _draws(sampler, *arguments, **options):
    return lambda key, **mesh: sampler(key, *arguments, num_samples=1001, **options, **mesh)


def _exact_batch(key, **mesh):
    evidence = NET.evidence(BATCH)
    return jax.jit(lambda evidence: jaxbn.query(key, NET, evidence, **mesh))(evidence)


WEIGHTING = {"method": "likelihood_weighting"}
EAGER = {
    "query": _query(NET, CASE, **WEIGHTING),
    "query to a precision": _query(NET, CASE, target_stderr=0.01, num_samples=10**6, **WEIGHTING),
    "query of a batch": _query(NET, BATCH, num_samples=5000, **WEIGHTING),
    "mini-bucket query": _query(GRID, {"g1_2": {0, 2}}, method="mini_bucket", max_table_size=9),
    "hybrid query": _query(MIXED, MIXED_CASE, **WEIGHTING),
    "importance_sample": _draws(jaxbn.likelihood_weighting, NET, BATCH),
    "hybrid draws": _draws(jaxbn.likelihood_weighting, MIXED, MIXED_CASE),
    "rejection_sample": _draws(jaxbn.rejection_sample, NET, CASE),
    "importance_sample_density": _draws(jaxbn.importance_sample_density, log_bell, Normal(1.2)),
    "rejection_sample_density": _draws(
        jaxbn.rejection_sample_density, log_bell, Normal(1.5), log_bound=7.0
    ),
    "particle_filter": lambda key, **mesh: jaxbn.particle_filter(
        key, VOLATILITY, SERIES, lengths=LENGTHS, num_particles=200, **mesh
    ),
}


def _jitted(call):
    return lambda key, **mesh: jax.jit(lambda key: call(key, **mesh))(key)


CALLS = {
    **EAGER,
    **{
        f"traced {name}": _jitted(EAGER[name])
        for name in ("query to a precision", "query of a batch", "hybrid query")
    },
    "traced collapsed query": _jitted(
        _query(GRID, None, method="collapsed", max_table_size=9, num_samples=9000)
    ),
    "traced exact batch": _exact_batch,
}


def assert_same(found, expected):
    """Draws and counts are equal, and sums are equal but for the order of adding."""
    for one, other in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        if np.asarray(other).dtype.kind == "f":
            np.testing.assert_allclose(one, other, rtol=2e-5, atol=2e-6)
        else:
            np.testing.assert_array_equal(one, other)
