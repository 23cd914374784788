"""Functions as pytrees: the operations are static, and every number is a leaf.

So a function's numbers can cross a `jit` boundary, be frozen for an iteration, and be
differentiated; and two functions that differ only in their numbers share one compilation.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
from jax import Array
from jaxtyping import PyTree

from .fingerprints import fingerprint
from .hoisting import hoist_numbers, hoist_reads
from .jaxprs import equations_within, live_equations, variables
from .pytrees import Node
from .sharding import is_sharded, vary_alike


class Code:
    """A jaxpr, and the structure of its result. It equals any other of the same operations."""

    def __init__(self, jaxpr: Any, result: Any) -> None:
        self.jaxpr, self.result = jaxpr, result
        self._identity = (fingerprint(jaxpr), result)
        self._hash = hash(self._identity)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Code) and self._identity == other._identity


class Program(Node):
    """A traced function. Its `constants` are what it closed over, and the numbers written in it."""

    constants: list[Array]
    code: Code

    def __init__(self, jaxpr: Any, result: Any) -> None:
        """From what `jax.make_jaxpr` gives, and the pytree structure of the result."""
        jaxpr, constants = hoist_numbers(jaxpr)
        self._set(constants=constants, code=Code(jaxpr, result))

    @classmethod
    def trace(cls, fn: Callable[..., Any], *example: PyTree) -> "Program":
        """`fn`, for arguments like `example`."""
        # JAX would serve a function that it has seen from its cache, with the old closure.
        jaxpr, result = jax.make_jaxpr(lambda *args: fn(*args), return_shape=True)(*example)
        return cls(hoist_reads(jaxpr), jax.tree.structure(result))

    @classmethod
    def trace_beside(cls, others: PyTree, fn: Callable[..., Any], *example: PyTree) -> "Program":
        """`trace`, for arguments that will derive from `others`, which matters in `shard_map`."""
        program = cls.trace(fn, *example)
        return cls.trace(fn, *vary_alike(example, program, others)) if is_sharded() else program

    def _static(self) -> tuple[str, ...]:
        return ("code",)

    def __call__(self, *args: PyTree) -> Any:
        flat = jax.core.eval_jaxpr(self.code.jaxpr, [], *self.constants, *jax.tree.leaves(args))
        return self.code.result.unflatten(flat)

    def result_shapes(self) -> Any:
        """The result's pytree, with shapes and types for leaves."""
        return self.code.result.unflatten([atom.aval for atom in self.code.jaxpr.outvars])

    def reads_argument(self, index: int) -> bool:
        """Whether the result depends on this argument."""
        jaxpr = self.code.jaxpr
        operands = [atom for equation in live_equations(jaxpr) for atom in equation.invars]
        return jaxpr.invars[len(self.constants) + index] in variables([*operands, *jaxpr.outvars])

    def uses(self, *primitives: str) -> bool:
        """Whether any operation, however deeply nested, has one of these names."""
        return any(one.primitive.name in primitives for one in equations_within(self.code.jaxpr))

    def largest_array(self) -> int:
        """How many numbers the largest array that it computes has."""
        results = (result for one in equations_within(self.code.jaxpr) for result in one.outvars)
        return max((math.prod(getattr(result.aval, "shape", ())) for result in results), default=0)


def has_effects(tree: PyTree) -> bool:
    """Whether any program in the tree prints, checks or does anything else beside its result."""
    parts = jax.tree.leaves(tree, is_leaf=lambda part: isinstance(part, Program))
    return any(isinstance(part, Program) and part.code.jaxpr.effects for part in parts)
