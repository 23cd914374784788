"""Solve many problems that each need a program of their own, and report the process's memory."""

import gc
import pathlib

import jax.numpy as jnp

import jaxfrac as jf

from .support.output import options, print_table
from .support.timing import peak_memory


def main() -> int:
    args, rows = options(__doc__, count=300), []
    maps = pathlib.Path("/proc/self/maps")  # Linux allows 65,530 memory maps.
    for k in range(1, args.count + 1):
        problem = jf.LinearProblem(1.0, 1.0, lambda x, k=k: jnp.cos(x) + 1e-9 * x**k, jf.initial(1))
        jf.solve(problem)(1.0)
        if k % 50 == 0 or k == args.count:
            gc.collect()
            count = f"{len(maps.read_text().splitlines()):,}" if maps.exists() else "unknown"
            rows.append([k, f"{peak_memory():.2f}", count])
    print_table(["problems", "peak GiB", "memory maps"], rows)
    return len(rows)


if __name__ == "__main__":
    main()
