"""The switching functions of a trace."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxfrac._tracing.programs import Program
from jaxfrac._tracing.switches import is_smooth, switching_functions

# Each jumps at x = 2t, for t = 0.3.
JUMPS = {
    "a comparison": lambda x, y, t: y * (x > 2 * t),
    "floor": lambda x, y, t: jnp.floor(x / t),
    "a remainder": lambda x, y, t: x % (2 * t),
    "a cast": lambda x, y, t: (x / t).astype(int),
    "a sign bit": lambda x, y, t: jnp.copysign(y, x - 2 * t),
    "a pole": lambda x, y, t: jnp.arctan(jnp.tan(np.pi * x / (4 * t))),
    "a search": lambda x, y, t: jnp.searchsorted(t * np.arange(9.0), x),
    "the nearest": lambda x, y, t: jnp.argmin((x - t * np.array([1.0, 3])) ** 2),
    "inside a jit": lambda x, y, t: jax.jit(lambda x, y: jnp.where(x < 2 * t, y, 0))(x, y),
    "inside a branch": lambda x, y, t: jax.lax.cond(y > 0, lambda: jnp.sign(x - 2 * t), lambda: x),
}


@pytest.mark.parametrize("name", JUMPS)
def test_a_switching_function_has_its_root_at_the_jump_and_moves_with_it(name):
    def values(x, t):
        program = Program.trace(lambda x, y: JUMPS[name](x, y, t), np.zeros(()), np.zeros(()))
        assert not is_smooth(program)
        return switching_functions(program, x)

    both = jax.jit(lambda *at: (values(*at), jax.jacfwd(values, (0, 1))(*at)))
    here, (in_x, in_t) = jax.device_get(both(0.6 + 1e-14, 0.3))
    has_root = np.abs(here) < 1e-13 * np.abs(in_x)
    assert has_root.any()
    np.testing.assert_allclose(-in_t[has_root] / in_x[has_root], 2)


def test_a_switch_in_y_has_no_switching_function_and_polynomials_and_sines_are_smooth():
    zero = np.zeros(())
    assert not len(switching_functions(Program.trace(lambda x, y: x > y, zero, zero), jnp.ones(())))
    assert is_smooth(Program.trace(lambda x, y: jnp.array([x * y**2, jnp.sin(x)]), zero, zero))
