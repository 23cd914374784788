"""The gamma function's derivatives, against mpmath."""

import jax
import mpmath
import pytest

from jaxfrac._kernels.powers import inverse_factorial


@pytest.mark.parametrize("a", [-0.99, 0.0, 0.46, 3.0, 15.5])
def test_the_first_two_derivatives_of_the_inverse_factorial(a):
    exact = [float(mpmath.diff(lambda a: mpmath.rgamma(a + 1), a, n)) for n in (1, 2)]
    found = [jax.grad(inverse_factorial)(a), jax.hessian(inverse_factorial)(a)]
    assert found == pytest.approx(exact, rel=1e-12, abs=0)
