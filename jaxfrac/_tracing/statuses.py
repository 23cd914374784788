"""Finding the solves in a trace, even if the traced function did not return them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import Array
from jaxtyping import PyTree

from .jaxprs import rebuild
from .programs import Code, Program
from .pytrees import structure_of
from .values import is_traced


class Note(NamedTuple):
    """What a solve leaves in the trace."""

    status: Any
    start: PyTree = None
    end: Any = None


def _noted_solve(*values: Array) -> tuple[Array, ...]:
    return values


_noted = jax.jit(_noted_solve)


def leave_note(note: Note) -> None:
    """Mark a solve in the trace under way, if there is one."""
    if is_traced(note):
        _noted(*jax.tree.leaves(note))


def with_notes(program: Program) -> Callable[..., tuple[Any, list[Note]]]:
    """The program's result, and the notes of the solves at its top level."""
    jaxpr = program.code.jaxpr
    calls = [one for one in jaxpr.eqns if one.params.get("name") == _noted_solve.__name__]
    outputs = [*jaxpr.outvars, *(atom for one in calls for atom in one.invars)]
    notes = [Note(*[0] * len(one.invars)) for one in calls]
    result = structure_of((program.code.result.unflatten([0] * len(jaxpr.outvars)), notes))
    longer = rebuild(jaxpr, jaxpr.invars, jaxpr.eqns, outputs)
    return program._replace(code=Code(longer, result))
