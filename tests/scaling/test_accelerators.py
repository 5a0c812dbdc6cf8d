"""The accelerator's schedule: right on the CPU, and lowered for CUDA and TPU."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbn
from jaxbn.core.modes import in_standard_modes
from jaxbn.core.schedule import NO_STEP, layers_of, on_accelerator
from tests import models
from tests.filtering import known
from tests.scaling import calls
from tests.scaling.calls import CALLS, CASE, GRID, MIXED, MIXED_CASE, NET, assert_same

# Statuses are compared like all else, and need not be OK.
pytestmark = pytest.mark.filterwarnings("ignore::jaxbn.JaxbnWarning")


def test_layers_hold_each_step_once_and_after_what_it_reads():
    rng = np.random.default_rng(0)
    steps = [(step, rng.permutation(step)[: rng.integers(3)].tolist()) for step in range(200)]
    layers = layers_of(steps)
    assert sorted(layers[layers != NO_STEP]) == list(range(200))
    layer = {step: number for number, row in enumerate(layers) for step in row}
    assert all(layer[parent] < layer[step] for step, parents in steps for parent in parents)
    assert len(layers) < 20
    assert layers.size <= 3 * 200


@pytest.mark.slow
def test_the_schedule_does_not_change_an_answer(key, to_accelerator):
    pedigree = models.random_network(np.random.default_rng(1), 30, least_states=2, zeros=0.4)
    findings = models.random_evidence(np.random.default_rng(2), pedigree, 8)
    proposal = {"C": jaxbn.Table([0.5, 0.5]), "X": jaxbn.Gaussian(1.5, 1.0)}
    options = {"num_samples": 1000}

    def answers():
        buckets = jaxbn.mini_bucket_proposal(pedigree, findings, max_table_size=16)
        return [
            *(CALLS[name](key) for name in ("query of a batch", "mini-bucket query")),
            *(CALLS[name](key) for name in ("importance_sample", "rejection_sample")),
            jaxbn.importance_sample(key, pedigree, findings, buckets, **options),
            jaxbn.importance_sample(key, MIXED, MIXED_CASE, proposal, **options),
            jax.jit(
                jax.grad(
                    lambda net: (
                        jaxbn.likelihood_weighting(key, net, MIXED_CASE, **options).log_evidence
                    )
                )
            )(MIXED),
        ]

    expected = answers()
    to_accelerator()
    for found, wanted in zip(answers(), expected, strict=True):
        assert_same(found, wanted)


@pytest.mark.slow
def test_no_loop_or_branch_over_nodes_waits_for_the_host(key, to_accelerator):
    def waits(call):
        return re.findall(r"\b(while|cond)\[", str(jax.make_jaxpr(call)(key)))

    assert len(waits(CALLS["importance_sample"])) > 2
    to_accelerator()
    buckets = jaxbn.mini_bucket_proposal(GRID, max_table_size=9)
    assert waits(CALLS["importance_sample"]) == waits(CALLS["hybrid draws"]) == []
    assert waits(lambda key: jaxbn.importance_sample(key, GRID, {}, buckets, num_samples=64)) == []
    assert waits(CALLS["query"]) == ["while", "while"]  # over segments, and over their chunks


@pytest.mark.slow
def test_no_loop_of_a_query_or_its_gradient_has_a_turn_for_each_variable(key, to_accelerator):
    net = models.random_network(np.random.default_rng(3), 61, least_states=2)

    def ask(net):
        return jaxbn.query(key, net, {"v30": "s0"}, targets=["v5", "v40", "v60"], **options)

    options = {"method": "likelihood_weighting", "num_samples": 2000}
    expected = ask(net), jax.jit(jax.grad(lambda net: ask(net)["v5"][0]))(net)
    to_accelerator()
    assert_same((ask(net), jax.jit(jax.grad(lambda net: ask(net)["v5"][0]))(net)), expected)
    jaxpr = jax.make_jaxpr(jax.grad(lambda net: jaxbn.query(key, net, **options)["v5"][0]))(net)
    assert max(map(int, re.findall(r"length=(\d+)", str(jaxpr)))) < 61


def test_the_schedule_follows_the_default_device(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert on_accelerator()
    for device in ("cpu", jax.devices()[0]):
        with jax.default_device(device):
            assert not on_accelerator()


def _every_sampler_and_filter():
    few, particles, series = {"num_samples": 256}, {"num_particles": 64}, jnp.array([1.0, 0, 1])
    walk = jaxbn.LinearGaussian(
        initial_mean=np.zeros(2),
        initial_cov=np.eye(2),
        transition_matrix=np.eye(2),
        transition_cov=np.eye(2),
        observation_matrix=np.ones((1, 2)),
        observation_cov=1,
    )
    chain = known.dynamic_network()
    amortized = jaxbn.amortize_proposal(
        jax.random.key(0), NET, observable=["v8"], num_steps=1
    ).proposal

    def smoothed(key):
        result = jaxbn.particle_filter(key, walk, series, keep_history=True, **particles)
        return (
            jaxbn.smooth(key, walk, result, num_paths=4),
            jaxbn.forecast(key, walk, result.state, num_steps=2, num_paths=4),
        )

    def online(key):
        state, _ = jaxbn.filter_init(key, calls.VOLATILITY, 0.5, **particles)
        return jaxbn.filter_step(key, calls.VOLATILITY, state, 1.0, resampling="residual")

    def by(method):
        return lambda key: jaxbn.query(key, NET, CASE, method=method, **few)

    return {
        **{name: CALLS[name] for name in calls.EAGER if "precision" not in name},
        **{method: by(method) for method in ("rejection", "collapsed", "ais_bn", "epis_bn")},
        "exact": CALLS["traced exact batch"],
        "forward": lambda key: jaxbn.forward_sample(key, NET, **few).resample(key),
        "amortized": lambda key: jax.jit(
            lambda evidence: jaxbn.query(key, NET, evidence, proposal=amortized, **few)
        )(NET.evidence({"v8": "s0"})),
        "adaptive": lambda key: jaxbn.adaptive_rejection_sample(key, calls.log_bell, **few),
        "switching": lambda key: jaxbn.switching_filter(
            key, known.switching_walk(), series, **particles
        ),
        "dynamic": lambda key: jaxbn.particle_filter(key, chain, {"Y": [1, 0]}, **particles),
        "kalman": lambda key: jaxbn.kalman_smoother(walk, jax.random.normal(key, (3,))),
        "simulate": lambda key: jaxbn.simulate(key, walk, num_steps=3),
        "smoothed": smoothed,
        "online": online,
    }


@pytest.mark.slow
def test_every_sampler_and_filter_lowers_for_cuda_and_tpu(key, to_accelerator):
    to_accelerator()
    for name, call in _every_sampler_and_filter().items():
        leaves = jax.jit(lambda key, call=call: jax.tree.leaves(call(key)))
        text = jax.export.export(leaves, platforms=["cuda", "tpu"])(key).mlir_module()
        assert not re.search("callback|infeed|outfeed|stablehlo.(send|recv)", text), name
        products = [line for line in text.splitlines() if "stablehlo.dot" in line]
        assert all("HIGHEST, HIGHEST" in line for line in products), name


def test_an_unknown_schedule_is_refused(key, r, monkeypatch):
    monkeypatch.setenv("JAXBN_SCHEDULE", "gpu")
    with pytest.raises(jaxbn.JaxbnError, match="accelerator"):
        jaxbn.forward_sample(key, r, num_samples=1)


def test_the_schedule_follows_a_committed_array_or_a_mesh(key, r, monkeypatch):
    asks, cpu = in_standard_modes(lambda *_, **__: on_accelerator()), jax.devices()[1]
    mesh, placed = jax.make_mesh((2,), ("devices",)), jax.device_put((key, r), cpu)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert asks(key, r, {1: "a", "b": 2})
    assert not any([asks(placed[0], r), asks(key, placed[1]), asks(key, r, mesh=mesh)])
