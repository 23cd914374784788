"""Finding the status of each solve in a trace, even if the traced function did not return it.

A solve passes its status to a tagged call that does nothing. The call stays in the jaxpr, where
`with_notes` finds it, and JAX removes it as dead code before it compiles.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax.typing import ArrayLike

from .calls import NoteTag, is_tagged
from .jaxprs import rebuild
from .programs import Code, Program
from .values import is_traced


class Note(NamedTuple):
    """The status of a solve, and the ends of its interval if it has one."""

    status: ArrayLike
    start: ArrayLike | None = None
    end: ArrayLike | None = None


def _identity(*values: ArrayLike) -> tuple[ArrayLike, ...]:
    return values


_identity.__name__ = NoteTag("note")
_record = jax.jit(_identity)


def leave_note(note: Note) -> None:
    """Record a solve in the current trace, if there is one."""
    if is_traced(note):
        _record(*jax.tree.leaves(note))


def with_notes(program: Program) -> Callable[..., tuple[Any, list[Note]]]:
    """The program, extended to return the notes of the solves at its top level with its result."""
    jaxpr = program.code.jaxpr
    calls = [one for one in jaxpr.eqns if is_tagged(one, NoteTag)]
    # Only the first three operands count, since `jvp` appends the tangents of the interval's ends.
    notes = [Note._make([*one.invars, None, None][:3]) for one in calls]
    outputs, result = jax.tree.flatten((program.code.result.unflatten(jaxpr.outvars), notes))
    longer = rebuild(jaxpr, jaxpr.invars, jaxpr.eqns, outputs)
    return program._replace(code=Code(longer, result))
