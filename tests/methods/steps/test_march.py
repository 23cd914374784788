"""The march in blocks of any size, against the plain sums of `by_hand`."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

import jaxfrac as jf
from jaxfrac._kernels.product_rules import MemorySize
from jaxfrac._methods.posing.posed import pose
from jaxfrac._methods.steps.march import FixedMarch
from jaxfrac._methods.steps.noise import NoisePath, pose_noise
from jaxfrac._methods.steps.rules import RULES
from tests import oracles
from tests.methods.steps import by_hand

ORDERS, INITIAL = np.array([0.4, 1.0, 1.7]), np.array([[1, 0.5, -1], [0, 0, 0.3]])
START, H, STEPS, CAPACITY = 2.0, 0.125, 21, 1000


def rhs(xp, x, y):
    return xp.cos(x) - y + xp.sin(xp.roll(y, 1)) / 2


def begin(rule, block=1, noise=None):
    """The steps run past the problem's own interval, which the march must not read."""
    conditions = jf.initial(*INITIAL)
    problem = jf.NonlinearProblem(ORDERS, lambda x, y: rhs(jnp, x, y), conditions, noise=noise)
    posed, h, path = pose(problem, np.True_), jnp.float64(H), None
    if noise:
        path = NoisePath(pose_noise(problem, noise, posed.structure, STEPS), posed, h, STEPS, 1)
    size, function = MemorySize(CAPACITY, block, 2), posed.equation.function
    march = jax.jit(FixedMarch, static_argnums=(0, 4))(RULES[rule], function, ORDERS, h, size, path)
    return march, jax.jit(FixedMarch.init)(march, jnp.float64(START), INITIAL, 1.0)


def exact(rule, forcing=None):
    return by_hand.solve(
        rule, ORDERS, lambda x, y: rhs(np, x, y), INITIAL, STEPS, STEPS * H, START, forcing
    )


def test_blocks_of_different_sizes_may_alternate():
    @jax.jit
    def run(march, state):
        def seven_steps(state, _):
            for size in (1, 4, 2):
                state = march.step_block(state, size, None)[0]
            return state, state.y

        return lax.scan(seven_steps, state, length=3)[1]

    assert oracles.error(run(*begin("pece", block=4)), exact("pece")[7::7]) < 1e-12


def test_a_scan_of_single_steps_follows_given_increments():
    increments = np.random.default_rng(0).normal(size=(STEPS, 3)) / 5
    march, state = begin("pece", noise=jf.Noise(np.array([0, 1, 2.0]), increments=increments))
    terms = march.path.terms[:, None]
    y = lax.scan(lambda state, noise: march.step_block(state, 1, noise), state, terms)[1][:, 0]
    expected = exact("pece", lambda n, x, y: np.arange(3) * increments[n] / H)
    assert oracles.error(y, expected[:-1]) < 1e-12
