"""A chaotic Lorenz system with mixed orders: how far its digits last.

Chaos magnifies every error exponentially, and the estimate grows at the same rate. The default
method returns the whole run, and `reliable_until` says where the estimate passes the warning
threshold. Beyond that x, only the attractor's shape is right. A solve on a fixed mesh of `cells`
cells is the check.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxfrac as jf

from .support.output import options, panels, save

ORDERS = (0.99, 1.0, 0.995)


def lorenz(x: Array, y: Array) -> Array:
    u, v, w = y
    return jnp.array([10 * (v - u), u * (28 - w) - v, u * v - 8 / 3 * w])


def main() -> float:
    args = options(__doc__, length=60.0, cells=1000)
    problem = jf.NonlinearProblem(ORDERS, lorenz, jf.initial([-8, 7, 27]), length=args.length)
    solution = jax.jit(jf.solve)(problem, jf.Adaptive(max_cells=4096))
    check = jax.jit(jf.solve)(problem, jf.Graded(nodes=20, layers=2, cells=args.cells))
    x, until = np.linspace(0, args.length, 10_000), float(solution.reliable_until)
    y = np.asarray(solution(x))
    gap = np.maximum.accumulate(np.max(np.abs(check(x) - y) / np.abs(y).max(axis=0), axis=1))
    print(f"{solution}\nreliable until {until:.1f}, where the gap is {gap[x <= until][-1]:.0e}")

    figure, (left, right) = panels(1, 2)
    left.plot(y[:, 0], y[:, 2], lw=0.4)
    left.set(xlabel="u", ylabel="w", title=f"orders {ORDERS}")
    right.semilogy(x, gap.clip(1e-16), label="largest gap between the methods so far")
    right.axvline(until, color="C1", label="reliable_until")
    right.axhline(1e-6, color="black", ls=":", label="warning threshold")
    right.set_xlabel("x")
    right.legend()
    save(figure, args.out, "chaos")
    return float(gap[x <= until][-1])


if __name__ == "__main__":
    main()
