"""These also fail if JAX renames an operation, or changes how a jaxpr holds its loops."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax, random
from jax.scipy import special, stats

from jaxbn.montecarlo.jumps import jump_causes

KNOTS = np.array([-1.0, 0.0, 2.0])


def of_noisy(function):
    return lambda key, a: function(a + random.normal(key, (3,)))


def huber(x):
    return jnp.where(abs(x) < 1.5, x**2 / 2, 1.5 * (abs(x) - 0.75))


CONTINUOUS = {
    **{
        name: of_noisy(getattr(jax.nn, name))
        for name in """elu selu celu leaky_relu relu relu6 gelu silu softplus hard_tanh hard_sigmoid
        mish squareplus softmax log_softmax logsumexp log_sigmoid soft_sign standardize""".split()  # noqa: SIM905
    },
    "hinge": of_noisy(lambda x: x * (x > 0)),
    "floor at a parameter": lambda key, a: jnp.where((x := random.normal(key)) > a, x, a),
    "safe root": of_noisy(lambda x: jnp.where(x > 0, jnp.sqrt(jnp.where(x > 0, x, 1)), 0)),
    "huber": of_noisy(huber),
    "clip": of_noisy(lambda x: jnp.clip(x, 0, 1)),
    "sorted values": of_noisy(jnp.sort),
    "median": of_noisy(jnp.median),
    "interp": of_noisy(lambda x: jnp.interp(x, KNOTS, KNOTS**2)),
    "normal cdf": of_noisy(stats.norm.cdf),
    "xlogy": of_noisy(lambda x: special.xlogy(2.0, x)),
    "hypot": of_noisy(lambda x: jnp.hypot(x[0], x[1])),
    "eigenvalues": of_noisy(lambda x: jnp.linalg.eigvalsh(jnp.outer(x, x))),
    "saturation": of_noisy(lambda x: abs(x) / (1 + abs(x)) + jnp.arctan(x / 2)),
    "nan_to_num": of_noisy(jnp.nan_to_num),
    "solve": of_noisy(lambda x: jnp.linalg.solve(jnp.outer(x, x) + jnp.eye(3), x)),
    "poisson density": of_noisy(lambda x: stats.poisson.logpmf(3, jnp.exp(x))),
    "euler steps": of_noisy(
        lambda x: lax.fori_loop(0, 5, lambda i, x: x + (i < 3) * jnp.sin(x), x)
    ),
    "checkpoint": of_noisy(jax.checkpoint(jnp.sin)),
    "gamma": lambda key, a: random.gamma(key, a),
    "beta": lambda key, a: random.beta(key, a, 2.0),
    "student": lambda key, a: random.t(key, a),
    "truncated": lambda key, a: random.truncated_normal(key, a, 2.0),
    "multivariate": lambda key, a: random.multivariate_normal(key, jnp.zeros(2), a * jnp.eye(2)),
    "a fixed coin": lambda key, a: a * random.bernoulli(key, 0.3),
    "a test of the parameter alone": lambda key, a: jnp.where(a > 0, 1, 2) * random.normal(key),
}
JUMPING = {
    "choice": lambda key, a: random.choice(key, 2, p=jnp.stack([a, 1 - a])),
    "categorical": lambda key, a: random.categorical(key, jnp.stack([a, 0])),
    "bernoulli": lambda key, a: random.bernoulli(key, a) * 1.0,
    "poisson": lambda key, a: random.poisson(key, a),
    "searchsorted": of_noisy(lambda x: jnp.searchsorted(KNOTS, x)),
    "searchsorted by sorting": of_noisy(lambda x: jnp.searchsorted(KNOTS, x, method="sort")),
    "argsort": of_noisy(jnp.argsort),
    "one-hot maximum": of_noisy(lambda x: x == x.max()),
    "at a floor": of_noisy(lambda x: jax.nn.relu(x) == 0),
    "threshold": of_noisy(lambda x: jnp.where(x > 0, x + 1e-3, x)),
    "two thresholds": of_noisy(lambda x: jnp.where(x > 0, 1.0, 0.0) * (x > 0)),
    "gated threshold": lambda key, a: jax.nn.relu(a - 500) * (a + random.normal(key) > 0),
    "remainder": of_noisy(lambda x: lax.rem(x, 1.0)),
    "sign bit": of_noisy(lambda x: jnp.copysign(1.0, x)),
    "truncation": of_noisy(lambda x: x.astype(int)),
    "branch": of_noisy(lambda x: lax.cond(x[0] > 0, lambda: 1.0, lambda: 2.0)),
    "late in a scan": of_noisy(
        lambda x: lax.scan(
            lambda c, _: ((x[0], c[0], jnp.floor(c[1])), None), (0.0,) * 3, length=4
        )[0][2]
    ),
    "a loop's length": of_noisy(lambda x: lax.while_loop(lambda c: c < 9, lambda c: c + 1, x[0])),
    "bearing": of_noisy(lambda x: jnp.arctan2(x[0], x[1])),
    "bearing by a quotient": of_noisy(lambda x: jnp.arctan(x[0] / x[1])),
    "sign by a quotient": of_noisy(lambda x: 3 * x / abs(x)),
    "sign by a root": of_noisy(lambda x: x / jnp.sqrt(x**2)),
    "eigenvectors": of_noisy(lambda x: jnp.linalg.eigh(jnp.outer(x, x))[1]),
    "interp with an edge": of_noisy(lambda x: jnp.interp(x, KNOTS, KNOTS, left=7.0)),
}


def jumps(function):
    found = []

    def trace(key, a):
        found.extend(jump_causes(lambda key, _: function(key, a), key))

    jax.eval_shape(trace, random.key(0), 0.5)
    return bool(found)


@pytest.mark.parametrize("name", CONTINUOUS)
def test_a_continuous_function_passes(name):
    assert not jumps(CONTINUOUS[name])


@pytest.mark.parametrize("name", JUMPING)
def test_a_jump_is_found(name):
    assert jumps(JUMPING[name])
