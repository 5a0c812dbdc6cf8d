import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxbn.montecarlo.gradients import gradient_only


def test_it_is_zero_with_the_gradient_of_its_argument_even_when_batched_first():
    @jax.jit
    def total(rows):
        return jax.vmap(lambda row: jnp.where(row[0] > 0, gradient_only(row**2), 0))(rows).sum()

    rows = jnp.array([[1.0, 2.0, 3.0], [4.0, 5.0, 6.0]])
    value, gradient = jax.value_and_grad(total)(rows)
    assert value == 0
    np.testing.assert_allclose(gradient, 2 * rows)


@pytest.mark.slow
def test_a_second_derivative_passes_through_a_loop():
    def cubed(x):
        return jax.lax.scan(lambda c, x: (c * (1 + gradient_only(x)), None), 1.0, jnp.full(3, x))[0]

    assert jax.hessian(cubed)(0.0) == 6
