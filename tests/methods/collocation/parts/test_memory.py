"""The kernel, against the integral of a power."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import gamma

from jaxfrac._methods.collocation.memory.kernel import integrate
from jaxfrac._methods.collocation.mesh import Cell
from tests.methods.collocation.parts.posed import posed_with


@pytest.mark.parametrize("order", [0.25, 1.0, 1.6])
def test_the_history_and_local_terms_add_up_to_the_integral_of_a_power(order):
    plan, posed = posed_with(lambda x, y: y, 2.0, order)

    @jax.jit
    def run(posed):
        kernel = plan.kernel(posed)

        def step(memory, edges):
            cell = Cell(edges[0], edges[1] - edges[0], edges[0] == 0, jnp.int32(0))
            x = cell.start + kernel.offsets(cell)
            z = x[None] ** order
            y = kernel.recall(memory, cell).terms + integrate(kernel.local_matrix(cell), z)
            return kernel.absorb(memory, cell, z, edges[1]), (x, y[0, 0])

        ends = np.geomspace(1e-6, 1, 20)
        cells = np.stack([np.append(0, ends[:-1]), ends], axis=1)
        return jax.lax.scan(step, kernel.begin(posed.initial), cells)[1]

    x, y = run(posed)
    exact = 2 + gamma(order + 1) / gamma(2 * order + 1) * x ** (2 * order)
    np.testing.assert_allclose(y, exact, atol=1e-13, rtol=0)
