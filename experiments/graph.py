"""A graph network of 8,000 states learns its weights and its order from snapshots."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

import jaxfrac as jf

from .support.output import options, panels, print_table, save

FEATURES, TIMES = 8, np.linspace(0.5, 2, 4)


def snapshots(params: dict[str, Array], neighbours: Array, features: Array) -> Array:
    """Each node relaxes towards a layer's view of its neighbours."""

    def rhs(x: Array, y: Array) -> Array:
        return jnp.tanh(y[neighbours].mean(axis=1) @ params["weights"]) - y

    problem = jf.NonlinearProblem(params["order"], rhs, jf.initial(features, 0.0), length=2.0)
    return jf.solve(problem, jf.FixedSteps(40, rule="euler", keep=4))(TIMES)


def main() -> float:
    args = options(__doc__, order=0.6, nodes=1000, steps=200)
    rng = np.random.default_rng(0)
    graph = rng.integers(args.nodes, size=(args.nodes, 4)), rng.normal(size=(args.nodes, FEATURES))
    truth = {"order": args.order, "weights": rng.normal(size=(FEATURES, FEATURES)) / 2}
    data = snapshots(truth, *graph)
    data += 0.01 * rng.normal(size=data.shape)
    optimizer = optax.adam(optax.cosine_decay_schedule(0.05, args.steps))

    @jax.jit
    def step(params: dict[str, Array], state: optax.OptState) -> tuple[dict, optax.OptState, Array]:
        misfit = jax.value_and_grad(lambda p: jnp.mean((snapshots(p, *graph) - data) ** 2))
        loss, gradient = misfit(params)
        update, state = optimizer.update(gradient, state)
        return optax.apply_updates(params, update), state, loss

    params = {"order": np.array(1.0), "weights": np.zeros((FEATURES, FEATURES))}
    state, history = optimizer.init(params), []
    for _ in range(args.steps):
        params, state, loss = step(params, state)
        history.append((params["order"], np.sqrt(loss)))
    orders, misfits = np.transpose(history)
    header = [f"order (true: {args.order})", "RMS misfit (noise: 0.01)"]
    print_table(header, [(f"{orders[-1]:.4f}", f"{misfits[-1]:.4f}")])

    figure, (left, right) = panels(1, 2)
    left.plot(orders)
    left.axhline(args.order, color="k", lw=0.8)
    left.set(xlabel="step of Adam", ylabel="order")
    right.semilogy(misfits)
    right.set(xlabel="step of Adam", ylabel="RMS misfit")
    save(figure, args.out, "graph")
    return float(orders[-1] - args.order)


if __name__ == "__main__":
    main()
