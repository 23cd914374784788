"""Fit the order of a two-point problem with a boundary layer at each end, by a plain optax loop.

D^γ y = rate·y has a mode that grows by a factor of exp(rate^(1/γ)), about 1e60 here.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

import jaxfrac as jf

from .support.output import options, panels, print_table, save


def main() -> float:
    args = options(__doc__, order=1.4, rate=1000.0, noise=0.002, steps=200)
    x = (1 - np.cos(np.linspace(0, np.pi, 100))) / 2

    def model(order: Array) -> tuple[Array, Array]:
        solution = jf.solve(jf.LinearProblem(order, -args.rate, 0.0, jf.dirichlet(1.0, 0.4)))
        return solution(x), solution.ok

    def loss(order: Array) -> tuple[Array, tuple[Array, Array]]:
        values, ok = model(order)
        return jnp.mean((values - y) ** 2), (values, ok)

    y = model(args.order)[0] + args.noise * np.random.default_rng(0).normal(size=x.shape)
    gradient_of, optimizer = jax.jit(jax.grad(loss, has_aux=True)), optax.adam(0.02)
    orders, curves = [jnp.float64(1.8)], []
    state = optimizer.init(orders[0])
    for _ in range(args.steps):
        gradient, (values, ok) = gradient_of(orders[-1])
        if not ok:
            raise SystemExit(f"The solve failed at the order {orders[-1]}.")
        update, state = optimizer.update(gradient, state)
        orders.append(optax.apply_updates(orders[-1], update))
        curves.append(values)

    order = orders[-1]
    row = (args.order, f"{orders[0]:.4f}", f"{order:.4f}", f"{abs(order - args.order):.4f}")
    print_table(["true order", "start", "recovered", "error"], [row])
    figure, (left, right) = panels(1, 2)
    left.plot(x, y, ".", label="noisy samples")
    left.plot(x, curves[0], "k:", label=f"start, γ = {orders[0]:.1f}")
    left.plot(x, curves[-1], label=f"fit, γ = {order:.3f}")
    left.set(xlabel="x", ylabel="y")
    left.legend()
    right.plot(orders)
    right.axhline(args.order, color="black", ls=":")
    right.set(xlabel="Adam step", ylabel="order γ")
    save(figure, args.out, "boundary_layer")
    return float(order - args.order)


if __name__ == "__main__":
    main()
