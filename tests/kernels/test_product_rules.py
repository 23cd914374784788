"""The weights of a long run, against their closed forms in mpmath."""

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest

from jaxfrac._kernels.product_rules import RECTANGLE, TRAPEZOID, Convolution, MemorySize

STEPS, BLOCK, LAGS = 40_000, 8, np.array([1, 2, 3, 9, 100, 39_999])


@jax.jit
def response_to_one_value(order):
    convolution = Convolution((RECTANGLE, TRAPEZOID), order[None], 1.0, MemorySize(STEPS, BLOCK, 2))

    def run_block(state, values):
        def step(state, pair):
            state, total, delayed = convolution.advance(state, *pair)
            return state, (total, delayed)

        state, (totals, delayed) = jax.lax.scan(step, state, (values, jnp.arange(BLOCK)))
        return convolution.end_block(state, delayed), totals

    values = jnp.eye(STEPS, 1).reshape(-1, BLOCK, 1)
    return jax.lax.scan(run_block, convolution.init(1), values)[1].reshape(STEPS, 2)


@pytest.mark.parametrize("order", [0.05, 0.5, 1.0, 1.01, 2.0])
def test_the_weights_hold_at_every_lag(order):
    with mp.workdps(40):
        a = mp.mpf(order)
        boxes = [(k**a - (k - 1) ** a) / mp.gamma(a + 1) for k in map(int, LAGS)]
        hats = [
            ((k + 1) ** (a + 1) - 2 * k ** (a + 1) + (k - 1) ** (a + 1)) / mp.gamma(a + 2)
            for k in map(int, LAGS)
        ]
    found = response_to_one_value(order)[LAGS - 1].T
    np.testing.assert_allclose(found, np.array([boxes, hats], float), rtol=2e-10)
