"""A pruned function has the values and the derivatives of the whole, for less work."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from lgcpzoo.engines.tracing.jaxprs import pruned

pytestmark = pytest.mark.usefixtures("float64")
LEFT, RIGHT = np.array([0.3, 0.5, 0.7]), np.array([1.1, 1.3])


def test_slices_of_joined_vectors_keep_their_values_and_derivatives():
    parts = np.s_[:3, 1:2, 3:, 4:, 2:4, 0:3:2, 3:3]

    def function(left, right):
        joined = jnp.concatenate([left, right])
        return jnp.stack([jnp.sum(joined[part] ** 3) for part in parts])

    def derivatives(function):
        return jax.jit(lambda *at: (function(*at), jax.hessian(function, (0, 1))(*at)))(LEFT, RIGHT)

    found, wanted = map(derivatives, (pruned(function, LEFT, RIGHT), function))
    jax.tree.map(np.testing.assert_allclose, found, wanted)


def test_a_derivative_by_the_neighbouring_vector_costs_nothing():
    def function(left, right):
        return jnp.sin(jnp.concatenate([left, right])[:3]).sum() + right.sum()

    def text(function):
        return str(jax.make_jaxpr(jax.grad(function, 1))(LEFT, RIGHT))

    assert "cos" in text(function)
    assert "cos" not in text(pruned(function, LEFT, RIGHT))


def test_a_stopped_gradient_stays_stopped_at_every_order():
    def slope(x):
        return jax.grad(lambda x: jnp.exp(2 * (x - jax.lax.stop_gradient(x))))(x)

    assert jax.grad(pruned(slope, 0.4))(0.7) == pytest.approx(4)
