"""Functions as pytrees: the operations are static, and every number is a leaf.

A function's numbers can then cross a `jit` boundary, be held fixed by `stop_gradient`, and be
differentiated. Two functions that differ only in their numbers share one compilation.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import Jaxpr
from jax.tree_util import PyTreeDef
from jax.typing import ArrayLike
from jaxtyping import PyTree

from .calls import Example, equations_within, is_like
from .fingerprints import fingerprint
from .hoisting import hoist_numbers, hoist_reads
from .jaxprs import JaxprLike, live_equations, variables_read
from .pytrees import Node, Same
from .sharding import is_sharded, vary_alike
from .values import Tree


class Code(Same):
    """A jaxpr, and the structure of its result. Two with equal fingerprints are equal."""

    def __init__(self, jaxpr: Jaxpr, result: PyTreeDef) -> None:
        super().__init__((fingerprint(jaxpr), result))
        self.jaxpr, self.result = jaxpr, result


class Program(Node):
    """A traced function. Its `constants` are what it closed over, and the numbers written in it."""

    constants: list[ArrayLike]
    code: Code

    _static = ("code",)

    def __init__(self, traced: JaxprLike, result: PyTreeDef) -> None:
        """`traced` is as from `jax.make_jaxpr`, and `result` the structure of its outputs."""
        jaxpr, constants = hoist_numbers(traced)
        self._set(constants=constants, code=Code(jaxpr, result))

    @classmethod
    def trace(cls, fn: Callable[..., PyTree], *example: PyTree) -> "Program":
        """The program of `fn`, for arguments with the shapes and types of `example`."""
        # The lambda is new to JAX, which would serve `fn` from its cache, with a stale closure.
        jaxpr, result = jax.make_jaxpr(lambda *args: fn(*args), return_shape=True)(*example)
        return cls(hoist_reads(jaxpr), jax.tree.structure(result))

    @classmethod
    def trace_beside(cls, others: PyTree, fn: Callable[..., PyTree], *example: PyTree) -> "Program":
        """`trace`, for arguments that vary across a `shard_map`'s devices as `others` do."""
        program = cls.trace(fn, *example)
        return cls.trace(fn, *vary_alike(example, program, others)) if is_sharded() else program

    def __call__(self, *args: PyTree) -> Any:
        flat = jax.core.eval_jaxpr(self.code.jaxpr, [], *self.constants, *jax.tree.leaves(args))
        return self.code.result.unflatten(flat)

    def partial(self, *args: PyTree) -> "Program":
        """The program with its first arguments given, which then count as constants."""
        return self._replace(constants=[*self.constants, *jax.tree.leaves(args)])

    def result_shapes(self) -> PyTree:
        """The result's pytree, with shapes and types for leaves."""
        return self.code.result.unflatten(self.code.jaxpr.out_avals)

    def reads_argument(self, index: int) -> bool:
        """Whether the result, or an effect, depends on this leaf of the arguments."""
        jaxpr = self.code.jaxpr
        read = variables_read(live_equations(jaxpr.eqns, jaxpr.outvars), jaxpr.outvars)
        return jaxpr.invars[len(self.constants) + index] in read

    def uses(self, *operations: str | Example) -> bool:
        """Whether any of the operations occurs, however deeply nested.

        An ordinary primitive is given by its name, and a call by an example from `calls.py`.
        """
        examples = list(filter(callable, operations))
        equations = equations_within(self.code.jaxpr)
        return any(one.primitive.name in operations or is_like(one, *examples) for one in equations)

    def largest_array(self) -> int:
        """The size of the largest array that the program computes."""
        results = (result for one in equations_within(self.code.jaxpr) for result in one.outvars)
        return max((math.prod(getattr(result.aval, "shape", ())) for result in results), default=0)


def vary_around_programs(tree: Tree, *others: PyTree) -> Tree:
    """`vary_alike`, but a program's constants keep the types with which it was traced."""
    if not is_sharded():
        return tree
    parts, structure = jax.tree.flatten(tree, is_leaf=lambda part: isinstance(part, Program))
    arrays = {k: part for k, part in enumerate(parts) if not isinstance(part, Program)}
    arrays = vary_alike(arrays, tree, others)
    return jax.tree.unflatten(structure, [arrays.get(k, part) for k, part in enumerate(parts)])


def has_effects(tree: PyTree) -> bool:
    """Whether any program in the tree has a side effect, such as a print or a check."""
    parts = jax.tree.leaves(tree, is_leaf=lambda part: isinstance(part, Program))
    return any(isinstance(part, Program) and part.code.jaxpr.effects for part in parts)
