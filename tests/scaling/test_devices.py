import contextlib
import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

import jaxbn
from tests.scaling.calls import CALLS, CASE, NET, VOLATILITY, assert_same

# Statuses are compared like all else, and need not be OK.
pytestmark = pytest.mark.filterwarnings("ignore::jaxbn.JaxbnWarning")


def mesh_of(count):
    return Mesh(jax.devices()[:count], ("devices",))


@pytest.mark.slow
@pytest.mark.parametrize("name", CALLS)
def test_one_key_gives_one_answer_on_any_number_of_devices(key, name):
    expected = CALLS[name](key)
    counts = {"query": (1, 2, 8), "importance_sample": (1, 2, 8), "particle_filter": (2, 8)}
    for count in counts.get(name, (8,)):
        assert_same(CALLS[name](key, mesh=mesh_of(count)), expected)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
def test_it_fits_into_a_program_that_already_uses_a_mesh_of_any_shape(key, kind):
    mesh = jax.make_mesh((2, 4), ("x", "y"), (kind, kind))
    placed = jax.device_put(key, NamedSharding(mesh, PartitionSpec()))
    others = ("traced query of a batch", "importance_sample") if kind == AxisType.Explicit else ()
    for name in ("query", *others):
        with jax.set_mesh(mesh) if name == "query" else contextlib.nullcontext():
            found = CALLS[name](placed, mesh=mesh)
        assert_same(found, CALLS[name](key))


@pytest.mark.slow
def test_draws_stay_on_the_devices_that_made_them_and_give_the_same_estimates(key):
    draws = jaxbn.likelihood_weighting(key, NET, CASE, num_samples=4000, mesh=mesh_of(8))
    assert {shard.data.shape for shard in draws["v1"].addressable_shards} == {(500,)}
    alone = jaxbn.likelihood_weighting(key, NET, CASE, num_samples=4000)
    assert_same(draws.marginal("v1", "v2"), alone.marginal("v1", "v2"))
    assert draws.to_frame()["v1"].equals(alone.to_frame()["v1"])


def numbers_exchanged(call, key):
    text = jax.jit(call).lower(key).compile().as_text()
    collectives = re.findall(r"= (.*?) (?:all-gather|all-reduce|all-to-all|collective-\w+)\(", text)
    shapes = re.findall(r"\[([\d,]+)\]", " ".join(collectives))
    return sum(np.prod([int(size) for size in shape.split(",")]) for shape in shapes)


@pytest.mark.slow
def test_devices_exchange_summaries_and_never_draws(key):
    many = {"network": NET, "evidence": CASE, "num_samples": 10**7, "mesh": mesh_of(8)}
    ask = functools.partial(jaxbn.query, method="likelihood_weighting", **many)
    num_states = sum(len(NET.states(name)) for name in NET.variables)
    assert numbers_exchanged(ask, key) == 8 * (4 + 256 + 2 * num_states)
    draw = functools.partial(jaxbn.likelihood_weighting, **many)
    assert 0 < numbers_exchanged(draw, key) <= 8 * (4 + 4096)


def test_a_gradient_passes_through_a_mesh(key):
    def log_evidence(mean):
        net = jaxbn.Network(
            {"X": jaxbn.Gaussian(mean, 1), "Y": jaxbn.Gaussian(0, 1, parents=["X"], weights=[1])}
        )
        return jaxbn.query(key, net, {"Y": 1.0}, targets="X", mesh=mesh_of(2)).log_evidence

    assert abs(jax.jit(jax.grad(log_evidence))(0.0) - 0.5) < 0.012  # Y ~ N(mean, 2); 4 stderr


@pytest.mark.slow
def test_vmap_passes_through_a_mesh(key):
    keys = jax.random.split(key, 2)
    found = jax.jit(jax.vmap(lambda key: CALLS["query"](key, mesh=mesh_of(2))))(keys)
    assert_same(jax.tree.map(lambda leaf: leaf[1], found), CALLS["query"](keys[1]))


def test_a_time_limit_ends_a_run_on_a_mesh(key, r):
    post = jaxbn.query(key, r, {"E": "yes"}, method="rejection", time_limit=0.05, mesh=mesh_of(2))
    assert abs(post["C"][1] - 0.636364) < 5 * post.stderr["C"][1]


def test_what_is_no_mesh_or_cannot_be_split_is_refused(key, r):
    with pytest.raises(jaxbn.JaxbnError, match="make_mesh"):
        jaxbn.query(key, r, mesh=jax.devices())
    with pytest.raises(jaxbn.JaxbnError, match="batch of series"):
        jaxbn.particle_filter(key, VOLATILITY, jnp.ones(3), num_particles=8, mesh=mesh_of(2))


def test_keys_split_along_an_explicit_axis_are_named_as_the_cause(key):
    def traced(kind):
        mesh = jax.make_mesh((2,), ("d",), axis_types=(kind,))
        keys = jax.device_put(jax.random.split(key, 2), jax.NamedSharding(mesh, jax.P("d")))
        return jax.jit(jax.vmap(one)).trace(keys)

    def one(key):
        return jaxbn.particle_filter(key, VOLATILITY, np.ones(3), num_particles=64).mean

    with pytest.raises(Exception, match="split along an explicit mesh axis"):
        traced(AxisType.Explicit)
    assert traced(AxisType.Auto).out_info.shape == (2, 3)
