import jax
import jax.numpy as jnp
import pytest

import jaxbn
from tests.filtering import known
from tests.programs.calls import CALLS, CASE, MIXED, NET, SERIES, assert_same, on_device

pytestmark = pytest.mark.slow

AUTO = (jax.sharding.AxisType.Auto,) * 2


def mapped(call, keys_vary=True, arguments_vary=False):
    """Along one axis of a mesh of two, so that nothing may come to vary along the other."""

    def own(*given):
        key, arguments = (
            jax.tree.map(lambda leaf: leaf[0], part) if varies else part
            for part, varies in zip(given, (keys_vary, arguments_vary), strict=True)
        )
        return jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], call(key, *arguments))

    specs = tuple(jax.P("data") if varies else jax.P() for varies in (keys_vary, arguments_vary))
    mesh = jax.make_mesh((2, 2), ("data", "model"), axis_types=AUTO)
    return jax.shard_map(own, mesh=mesh, in_specs=specs, out_specs=jax.P("data"))


def doubled(arguments):
    return jax.tree.map(lambda leaf: jnp.stack([leaf, leaf]), on_device(arguments))


@pytest.mark.parametrize("name", CALLS)
def test_every_call_passes_the_type_check(key, name):
    call, *arguments = CALLS[name]
    shapes = jax.eval_shape(mapped(call), jax.random.split(key), on_device(arguments))
    others = jax.eval_shape(mapped(call, False, True), key, doubled(arguments))
    assert [leaf.shape for leaf in jax.tree.leaves(shapes)] == [
        leaf.shape for leaf in jax.tree.leaves(others)
    ]


def _weighting(key, net, case=CASE):
    return jaxbn.query(key, net, case, method="likelihood_weighting", num_samples=512).log_evidence


@pytest.mark.parametrize(
    ("log_likelihood", "model"),
    [
        (_weighting, NET),
        (lambda key, net: _weighting(key, net, {"Y": 2.0}), MIXED),
        (lambda key, net: jaxbn.query(key, net, CASE).log_evidence, NET),
        (
            lambda key, model: (
                jaxbn.particle_filter(key, model, SERIES, num_particles=64).log_likelihood
            ),
            known.Walk(),
        ),
    ],
)
def test_values_and_gradients_are_those_of_separate_calls(key, log_likelihood, model):
    keys, model = jax.random.split(key), on_device(model)
    together = jax.value_and_grad(lambda model: mapped(log_likelihood)(keys, (model,)).sum())
    apart = jax.jit(jax.value_and_grad(log_likelihood, 1))
    expected = jax.tree.map(jnp.add, apart(keys[0], model), apart(keys[1], model))
    assert_same(jax.jit(together)(model), expected)
