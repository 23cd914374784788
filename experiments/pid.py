"""Tune a fractional PID with saturation, around a nonlinear fractional plant, by optax."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

import jaxfrac as jf

from .support.output import options, panels, print_table, save

STEP, STEPS, LIMIT = 0.02, 600, 3.0
X = STEP * np.arange(STEPS)
LOAD = -0.6 * (X >= 6)  # a disturbance of the plant's input
START = {"kp": 1.0, "ki": 1.0, "kd": 0.3, "lam": 1.0, "mu": 1.0}

Gains = dict[str, Array]


def closed_loop(gains: Gains) -> tuple[Array, Array, Array]:
    """y and the saturated control at each step, for a set point of 1; and whether all went well."""

    def transfer(s: Array) -> Array:
        derivative = gains["kd"] * s ** gains["mu"] / (1 + 0.05 * s)
        return gains["kp"] + gains["ki"] * s ** -gains["lam"] + derivative

    controller = jf.Filter(transfer, STEP, max_steps=STEPS, tol=1e-6)
    plant = jf.Stepper(1.6, lambda x, y, u: u - y - 0.5 * y**3, STEP, max_steps=STEPS)

    def step(states: tuple, load: Array) -> tuple[tuple, tuple[Array, Array]]:
        state, control = states
        control, demand = controller.advance(control, 1 - state.y)
        u = jnp.clip(demand, -LIMIT, LIMIT)
        return (plant.advance(state, u + load), control), (state.y, u)

    (state, control), (y, u) = lax.scan(step, (plant.init(0.0, 0.0), controller.init()), LOAD)
    return y, u, state.ok & control.ok


def cost(logarithms: Gains) -> tuple[Array, Array]:
    """The squared error, and a penalty on the control's changes. Logarithms keep all positive."""
    y, u, ok = closed_loop(jax.tree.map(jnp.exp, logarithms))
    return STEP * jnp.sum((1 + X) * (1 - y) ** 2) + 0.05 * jnp.sum(jnp.diff(u) ** 2), ok


def main() -> float:
    args = options(__doc__, updates=150)
    optimizer, gradient_of = optax.adam(0.05), jax.jit(jax.value_and_grad(cost, has_aux=True))
    logarithms = jax.tree.map(np.log, START)
    state, costs = optimizer.init(logarithms), []
    for _ in range(args.updates):
        (value, ok), gradient = gradient_of(logarithms)
        assert ok
        updates, state = optimizer.update(gradient, state)
        logarithms, costs = optax.apply_updates(logarithms, updates), [*costs, float(value)]

    results = {"before": (START, costs[0]), "tuned": (jax.tree.map(np.exp, logarithms), costs[-1])}
    figure, (left, right) = panels(1, 2)
    rows = []
    for name, (gains, value) in results.items():
        rows.append([name, *(f"{gains[key]:.3f}" for key in START), f"{value:.3f}"])
        y, u, _ = jax.jit(closed_loop)(gains)
        left.plot(X, y, label=name)
        right.step(X, u, where="post")
    print_table(["", *START, "cost"], rows)
    left.axhline(1, color="black", lw=0.8)
    left.set(xlabel="time", ylabel="y", title="a step, and a load from time 6")
    right.set(xlabel="time", ylabel="u", title=f"the control, which saturates at {LIMIT:g}")
    left.legend()
    save(figure, args.out, "pid")
    return costs[-1] / costs[0]


if __name__ == "__main__":
    main()
