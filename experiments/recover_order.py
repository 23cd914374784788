"""Recover the order from noisy samples of Example 3, with a plain optax loop."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

import jaxfrac as jf

from .support.output import options, panels, print_table, save


def main() -> float:
    args = options(__doc__, order=1.6, noise=0.002, steps=300)
    x = np.linspace(0, 1, 100)
    exact = jf.mittag_leffler(-(x**args.order), args.order)
    y = exact + args.noise * np.random.default_rng(0).normal(size=x.shape)

    def model(order: Array) -> Array:
        problem = jf.LinearProblem(order, f=1.0, g=0.0, conditions=jf.dirichlet(1.0, exact[-1]))
        return jf.solve(problem, jf.CardinalSplines(degree=6, cells=64, solver="qr"))(x)

    optimizer = optax.adam(0.02)

    @jax.jit
    def step(order: Array, state: optax.OptState) -> tuple[Array, optax.OptState]:
        gradient = jax.grad(lambda order: jnp.mean((model(order) - y) ** 2))(order)
        update, state = optimizer.update(gradient, state)
        return jnp.clip(optax.apply_updates(order, update), 1.01, 2.0), state

    orders = [jnp.float64(1.2)]
    state = optimizer.init(orders[0])
    for _ in range(args.steps):
        order, state = step(orders[-1], state)
        orders.append(order)

    row = (args.order, f"{orders[0]:.4f}", f"{order:.4f}", f"{abs(order - args.order):.4f}")
    print_table(["true order", "start", "recovered", "error"], [row])
    figure, (left, right) = panels(1, 2)
    left.plot(x, y, ".", label="noisy samples")
    left.plot(x, model(orders[0]), "k:", label=f"start, γ = {orders[0]:.1f}")
    left.plot(x, model(order), label=f"fit, γ = {order:.3f}")
    left.set(xlabel="x", ylabel="y")
    left.legend()
    right.plot(orders)
    right.axhline(args.order, color="black", ls=":")
    right.set(xlabel="Adam step", ylabel="order γ")
    save(figure, args.out, "recover_order")
    return float(order - args.order)


if __name__ == "__main__":
    main()
