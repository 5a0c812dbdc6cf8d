"""No answer is stale, and nothing that is unchanged compiles again."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from flax import nnx

import jaxbn
from jaxbn.core.arrays import is_eager
from jaxbn.core.fingerprints import Behaviour
from tests.compiles import assert_compiles
from tests.filtering import known
from tests.programs.calls import BATCH, CASE, MIXED, NET

FEW = {"num_samples": 2000}


class Head(nnx.Module):
    def __init__(self):
        self.mean = nnx.Param(jnp.array(0.0))


def changeable(kind):
    """A function that reads a number, and one that changes it in place."""
    if kind == "module":
        head = Head()
        return lambda: head.mean[...], lambda value: head.mean.set_value(jnp.array(value))
    box = {0: 0.0} if kind == "number" else np.zeros(3)
    read = (lambda: box[0]) if kind == "number" else (lambda: jnp.asarray(box)[0])
    return read, lambda value: box.__setitem__(0, value)


def from_a_density(key, read):
    def log_density(x):
        return -((x - read()) ** 2) / 2

    return lambda: jaxbn.adaptive_rejection_sample(key, log_density, **FEW)["x"].mean()


def from_an_envelope(key, read):
    def log_density(x):
        return -((x - read()) ** 2) / 2

    wide = dist.Normal(2.5, 3.0)
    return lambda: jaxbn.rejection_sample_density(key, log_density, wide, log_bound=2.5, **FEW)[
        "x"
    ].mean()


def from_a_node(key, read):
    net = jaxbn.Network({"x": jaxbn.FromDistribution(lambda: dist.Normal(read()))})
    return lambda: jaxbn.forward_sample(key, net, **FEW)["x"].mean()


def from_a_tabulated_node(key, read):
    net = jaxbn.Network({"n": jaxbn.Deterministic(lambda: read() + 0, states=range(6))})
    return lambda: jaxbn.query(key, net)["n"].argmax()


def from_a_filter(key, read):
    class Model(known.Walk):
        def sample_transition(self, key, state, inputs):
            return read() + jax.random.normal(key)

    return lambda: jaxbn.particle_filter(key, Model(), [0, np.nan], num_particles=2000).mean[1]


def from_a_summary(key, read):
    def summary(particles, weights):
        return read() * weights.sum()

    model = known.hidden_markov()
    return lambda: jaxbn.filter_init(key, model, 0, num_particles=64, summary=summary)[1].summary


@pytest.mark.slow
@pytest.mark.parametrize(
    ("use", "kind"),
    [
        (from_a_density, "number"),
        (from_a_density, "array"),
        (from_a_node, "module"),
        (from_a_node, "array"),
        (from_a_tabulated_node, "number"),
        (from_a_filter, "module"),
        (from_a_filter, "array"),
        (from_an_envelope, "array"),
        (from_a_summary, "number"),
    ],
)
def test_a_change_in_place_is_seen_and_no_change_costs_no_compiling(key, use, kind):
    read, change = changeable(kind)
    answer = use(key, read)
    assert answer() == pytest.approx(0, abs=0.1)
    change(5.0)
    assert answer() == pytest.approx(5, abs=0.1)
    with assert_compiles(0):
        assert answer() == pytest.approx(5, abs=0.1)
        assert use(key, read)() == pytest.approx(5, abs=0.1)


@dataclasses.dataclass
class Plain:
    mean: float
    parents: tuple = ()
    states = None

    def sample(self, key):
        return self.mean + jax.random.normal(key)

    def log_prob(self, value):
        return jax.scipy.stats.norm.logpdf(value, self.mean)


@pytest.mark.slow
def test_a_cpd_that_is_no_pytree(key):
    net = jaxbn.Network({"x": (cpd := Plain(0.0))})
    assert jaxbn.query(key, net, **FEW)["x"][0] == pytest.approx(0, abs=0.1)
    cpd.mean = 5.0
    assert jaxbn.query(key, net, **FEW)["x"][0] == pytest.approx(5, abs=0.1)


class Proposed(NamedTuple):
    def sample(self, key):
        return 2 * jax.random.normal(key)

    def log_prob(self, x):
        return jax.scipy.stats.norm.logpdf(x, 0, 2)


def _sampled(case, method):
    return lambda key, net: jaxbn.query(key, net, case, method=method, **FEW).log_evidence.sum()


def _closing_over(key, mean):
    net = jaxbn.Network({"x": jaxbn.FromDistribution(lambda: dist.Normal(mean))})
    return jaxbn.likelihood_weighting(key, net, {"x": 1.0}, **FEW).log_evidence


@pytest.mark.slow
@pytest.mark.parametrize(
    ("value", "model"),
    [
        (_sampled(CASE, "likelihood_weighting"), NET),
        (_sampled(BATCH, "exact"), NET),
        (_sampled([{"Y": 1.0}, {"E": 1}], "auto"), MIXED),
        (lambda key, net: jaxbn.rejection_sample(key, net, CASE, **FEW).log_evidence, NET),
        (lambda key, q: jaxbn.proposal_loss(key, NET, CASE, q, **FEW), {"v0": NET.cpds["v0"]}),
        (_closing_over, 0.5),
        (
            lambda key, a: (
                jaxbn.importance_sample_density(
                    key, lambda x: -a * x**2, Proposed(), **FEW
                ).log_evidence
            ),
            0.5,
        ),
        (
            lambda key, model: (
                jaxbn.particle_filter(key, model, [1.0, 2.0], num_particles=99).log_likelihood
            ),
            known.Walk(),
        ),
    ],
)
def test_an_eager_gradient_compiles_once(key, value, model):
    first = jax.grad(value, 1)(key, model)
    moved = jax.tree.map(lambda leaf: leaf * 1.001, model)
    with assert_compiles(0):
        second = jax.grad(value, 1)(key, moved)
    assert any((a != b).any() for a, b in zip(*map(jax.tree.leaves, (first, second)), strict=True))


def test_what_we_take_from_jax_extend_still_behaves():
    seen = []

    def note(x):
        seen.append(is_eager())
        return x

    for transform in (lambda f: f, jax.jit, jax.grad, lambda f: lambda x: jax.vmap(f)(x[None])):
        transform(note)(jnp.ones(()))
    assert seen == [True, False, False, False]

    def behaviour(length, scale, table):
        def body(total, x):
            return jax.nn.relu(total) * scale + jnp.asarray(table)[x], None

        return Behaviour(lambda x: jax.lax.scan(body, x, jnp.arange(length))[0], 1.0)

    table = np.zeros(5000)
    assert behaviour(3, 2.0, table) == behaviour(3, 2.0, table.copy())
    for other in ((4, 2.0, table), (3, 2.0001, table), (3, 2.0, np.arange(5000) == 2500)):
        assert behaviour(3, 2.0, table) != behaviour(*other)
