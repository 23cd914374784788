"""Derivatives of a march with events. An edge at an event, or at its echo, is one more unknown.

The cells after such an edge move with it, less and less up to the next singular point. So y's own
singularity there stays at the start of its mapped cell.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...._kernels.linalg import Reciprocal
from ...._kernels.shapes import AtNodes, Index, PerEntry, Scalar
from ...._tracing.implicit import call_with_finite_slopes, differentiable_root, finite, moving_part
from ...._tracing.pytrees import take
from ...._tracing.scans import Lookup, Scan
from ...posing.posed import Posed
from ..cell.step import Step
from ..memory.kernel import Kernel, Memory, stepped
from ..mesh import Cell, Mesh
from ..plan import Found, Plan
from ..results import Happenings, Moved, Unknowns
from .replay import cells_read, moving_root


class _Open(NamedTuple):
    """A cell whose end is yet to be found."""

    plan: Plan
    posed: Posed
    kernel: Kernel
    mesh: Mesh
    memory: Memory
    cell: Cell  # with the width that it has if nothing happens at its end
    root: AtNodes
    earlier: Array | None  # the rows of the tape that its lags read
    happening: Happenings

    def solve(self, width: Scalar) -> tuple[Step, AtNodes]:
        def look_up(index: Array) -> tuple[Cell, Array]:
            assert self.earlier is not None
            start, width = self.earlier[..., -1, 0], self.earlier[..., -1, 1]
            return self.mesh.cell(index)._replace(start=start, width=width), self.earlier[
                ..., :-1, :
            ]

        step = Step.onto(
            self.cell._replace(width=width), self.posed.equation, self.kernel, self.memory
        )
        step = step.with_lags(self.mesh, look_up)
        return step, moving_root(self.plan, step, self.root)

    def x_at_end(self, width: Scalar) -> Scalar:
        return self.posed.equation.start + self.posed.equation.unit * (self.cell.start + width)

    def missed(self, width: Scalar) -> Scalar:
        """0 at the right width."""
        assert self.posed.events
        step, z = self.solve(width)
        x = self.x_at_end(width)
        fired, first, is_sudden, echo = self.happening
        missed, lags = width - self.cell.width, self.posed.equation.lags
        if lags and self.earlier is not None:
            # The last node looks back to just before the edge whose echo this is.
            source = self.earlier[echo, -1, -1, :2].sum()
            lag = call_with_finite_slopes(lags, x)[echo] / self.posed.equation.unit
            missed = jnp.where(echo >= 0, self.cell.start + width - lag - source, missed)
        when = call_with_finite_slopes(
            self.posed.events.when, x, (step.y(z) + step.known[0])[:, -1]
        )
        return jnp.where(jnp.any(fired), jnp.where(is_sudden, width, when[first]), missed)

    def invert(self, width: Scalar) -> Reciprocal:
        return Reciprocal(1 / jax.jvp(self.missed, (width,), (jnp.ones_like(width),))[1])


class _Carry(NamedTuple):
    memory: Memory
    shift: Scalar  # 0, with the derivatives of this edge beyond those that the breaks give it
    offset: PerEntry  # all the resets so far


def replay_with_events(plan: Plan, posed: Posed, found: Found, scan: Scan) -> Unknowns:
    assert posed.events
    kernel = plan.kernel(posed)
    mesh = found.mesh
    reset = posed.events.reset
    roots, happenings, moved = found.kept
    is_singular = mesh.cells.is_mapped & (jnp.arange(mesh.room) < mesh.count)
    later_starts = jnp.append(jnp.where(is_singular, mesh.cells.start, jnp.inf)[1:], jnp.inf)
    anchors = lax.stop_gradient(jnp.minimum(lax.cummin(later_starts, reverse=True), mesh.end))

    def replay(
        carry: _Carry, index: Index, root: AtNodes, earlier: Array | None
    ) -> tuple[_Carry, tuple[Array, ...]]:
        base, happening = mesh.cell(index), take(happenings, index)
        share = lax.stop_gradient(base.width / jnp.maximum(anchors[index] - base.start, base.width))
        cell = base._replace(start=base.start + carry.shift, width=base.width - share * carry.shift)
        problem = _Open(plan, posed, kernel, mesh, carry.memory, cell, root, earlier, happening)
        width = differentiable_root(
            _Open.missed, _Open.invert, problem, lax.stop_gradient(base.width), None, None
        )
        step, z = problem.solve(width)
        y = step.y(z)

        whole = y + step.known[0]
        before = jnp.where(happening.is_sudden, whole @ plan.nodes.at(0.0), whole[:, -1])
        after = call_with_finite_slopes(reset, problem.x_at_end(width), before, happening.fired)
        amount = moved.amounts[index] + jnp.where(
            jnp.any(happening.fired), moving_part(finite(after) - before), 0
        )
        series = step.series_values(z, y - carry.offset[:, None]) @ plan.nodes.to_chebyshev()
        memory = stepped(step.advance(z, mesh.start_after(index)), amount)
        edges = jnp.zeros((1, plan.nodes.count)).at[0, :2].set(jnp.stack([cell.start, width]))
        following = _Carry(memory, carry.shift + (width - base.width), carry.offset + amount)
        return following, (jnp.concatenate([y, edges]), z, series, cell.start, width, amount)

    tape = jax.ShapeDtypeStruct((posed.counts.entries + 1, plan.nodes.count), posed.end.dtype)
    lookup = (
        Lookup(functools.partial(cells_read, posed, kernel, mesh), tape)
        if posed.counts.lags
        else None
    )
    start = _Carry(kernel.begin(posed.initial), jnp.zeros(()), jnp.zeros(posed.counts.entries))
    _, (_, z, series, *edges) = scan(replay, start, mesh.count, roots, lookup=lookup)
    return Unknowns(z, series, posed.initial, None, Moved(*edges))
