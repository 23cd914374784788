"""A program that is run in stages gives the same result, from few compilations."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxfrac._tracing import cache
from jaxfrac._tracing.programs import Program
from jaxfrac._tracing.stages import in_stages


@cache.compiled_solve
def solve_for_root(square):
    return jnp.sqrt(square)


def test_more_solves_than_the_cache_keeps_programs_share_a_few():
    def roots(squares):
        return jnp.stack([solve_for_root(squares[k] + 1) * k for k in range(len(squares))])

    squares = np.arange(cache.MAX_PROGRAMS + 2.0)
    run, before = in_stages(Program.trace(roots, squares)), cache._program.cache_info().misses
    np.testing.assert_allclose(run(squares), np.sqrt(squares + 1) * squares, rtol=1e-15)
    assert cache._program.cache_info().misses - before <= 3


def test_effects_keep_their_order_across_a_solve():
    seen = []

    def noisy(square):
        jax.debug.callback(seen.append, solve_for_root(square), ordered=True)
        jax.debug.callback(seen.append, square, ordered=True)
        return square

    in_stages(Program.trace(noisy, 9.0))(np.float64(9))
    jax.effects_barrier()
    assert seen == [3, 9]
