"""Learn the order together with a small neural network in rhs, with an optax loop."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

import jaxfrac as jf

from .support.output import options, panels, print_table, save

X, STARTS = np.linspace(0, 4, 40), np.array([0.1, 0.5, 1.2, 1.6])


def logistic(y: Array) -> Array:
    return y * (1 - y)


def network(weights: dict[str, Array], y: Array) -> Array:
    return weights["out"] @ jnp.tanh(weights["in"] * y + weights["bias"])


def paths(order: Any, growth: Callable[[Array], Array]) -> Array:
    def path(start: Array) -> Array:
        problem = jf.NonlinearProblem(order, lambda x, y: growth(y), jf.initial(start, 0), length=4)
        return jf.solve(problem, jf.Graded(nodes=24, cells=1))(X)

    return jax.vmap(path)(STARTS)


def main() -> float:
    args = options(__doc__, order=0.7, steps=3000)
    rng = np.random.default_rng(0)
    data = paths(args.order, logistic) + 0.003 * rng.normal(size=(len(STARTS), len(X)))
    weights = {"in": rng.normal(size=8), "bias": rng.normal(size=8), "out": np.zeros(8)}
    params = {"order": np.array(0.95), "weights": weights}
    optimizer = optax.adam(optax.cosine_decay_schedule(0.03, args.steps))

    def predict(params: Any) -> Array:
        return paths(params["order"], lambda y: network(params["weights"], y))

    @jax.jit
    def step(params: Any, state: optax.OptState) -> tuple[Any, optax.OptState, Array]:
        loss, gradient = jax.value_and_grad(lambda p: jnp.mean((predict(p) - data) ** 2))(params)
        update, state = optimizer.update(gradient, state)
        return optax.apply_updates(params, update), state, loss

    state, rows = optimizer.init(params), []
    for count in range(args.steps + 1):
        order = params["order"]
        params, state, loss = step(params, state)
        if count % max(args.steps // 6, 1) == 0:
            rows.append((count, f"{order:.4f}", f"{np.sqrt(loss):.4f}"))
    print_table(["step", f"order (true: {args.order})", "RMS misfit (noise: 0.003)"], rows)

    (figure, (left, right)), y = panels(1, 2), np.linspace(0.1, 1.6, 100)
    left.plot(X, data.T, "C0.", X, predict(params).T, "C1")
    left.set(xlabel="x", ylabel="y", title=f"data, and the fit with γ = {params['order']:.3f}")
    right.plot(y, logistic(y), label="y(1 − y)")
    right.plot(y, jax.vmap(network, (None, 0))(params["weights"], y), "--", label="network")
    right.set(xlabel="y", ylabel="rhs")
    right.legend()
    save(figure, args.out, "neural")
    return float(params["order"] - args.order)


if __name__ == "__main__":
    main()
