"""The cheap plan that the default method attempts first.

A shortcut's result is final if its error estimate meets the tolerance. Otherwise the general plan
solves the problem. Three callers attempt it, each where it can see the outcome:

    a plain call   in `adaptive.py`, so that the general plan is compiled only if it is needed;
    a plain fit    for as long as it serves, in a speculative trace (`_tracing/speculation.py`);
    a batch        on all members at once, and the rest go on in turn (`_tracing/members.py`).

One solve under `jit` would have to compile both plans, and so has no shortcut.
"""

import dataclasses

from ..._kernels.polynomials import Nodes
from ..._tracing.calls import callback_call
from ..._tracing.programs import has_effects
from ..method import by_precision
from ..posing.posed import Posed
from . import planning
from .control.controller import FixedEdges
from .nonstiff.planning import as_shortcut
from .plan import Plan

# The nodes of one cell in a fit, in float64 and in float32. They meet the tolerance on
# D^γ y = -rate·y up to a rate·length^γ of 100, which is far too stiff for fixed-point iteration.
_NODES_IN_A_FIT = 64, 32
_MAX_ROWS_IN_A_BATCH = 512  # Each member's matrix then takes 2 MB.


def with_shortcut(plan: Plan, posed: Posed, tol: float, may_iterate: bool) -> Plan:
    """The plan with its shortcut, if the problem has one: the non-stiff march, or else one cell."""
    counts, equation = posed.counts, posed.equation
    # The iterates of a diverging attempt must not reach the user's checks, prints and callbacks.
    is_observed = has_effects(posed) or equation.function.uses(callback_call)
    # A problem with a preconditioner is stiff, and the non-stiff march cannot take a mass.
    has_matrices = equation.preconditioner or equation.mass.function and not posed.is_two_point
    if len(posed.breaks) > 2 or posed.events or equation.symbol or is_observed or has_matrices:
        return plan
    is_plain_march = not (posed.is_two_point or counts.lags or equation.doses or counts.terms > 1)
    if is_plain_march and may_iterate and not _has_constant_coefficients(posed):
        shortcut = as_shortcut(posed, tol, plan)
    elif equation.traits.is_linear or posed.is_two_point:
        shortcut = _on_one_cell(posed, plan.nodes)
    else:
        shortcut = None
    return _with(plan, shortcut)


def for_a_batch(plan: Plan, posed: Posed) -> Plan:
    """The plan, but a two-point problem keeps its shortcut only if it is linear and small.

    The members must have results of one form, and nonlinear shooting stores more than one cell
    does. A large problem would hold a large matrix for each member.
    """
    rows = plan.nodes.count * posed.counts.entries
    is_simple = posed.equation.traits.is_linear and rows <= _MAX_ROWS_IN_A_BATCH
    return _with(plan, None) if posed.is_two_point and not is_simple else plan


def for_a_fit(plan: Plan, posed: Posed) -> Plan:
    """The plan with a wider shortcut if it can have one, since a fit stores no solution."""
    if not _has_constant_coefficients(posed):
        return plan
    nodes = Nodes(int(by_precision(*_NODES_IN_A_FIT)), is_radau=True)
    return _with(plan, _on_one_cell(posed, nodes))


def _with(plan: Plan, shortcut: Plan | None) -> Plan:
    shortcut = shortcut and dataclasses.replace(shortcut, is_shortcut=True)
    return dataclasses.replace(plan, shortcut=shortcut)


def _has_constant_coefficients(posed: Posed) -> bool:
    """Then y is so smooth in t that one cell holds a mild problem, sooner than the march."""
    return posed.equation.traits.is_linear and not posed.equation.traits.reads_x


def _on_one_cell(posed: Posed, nodes: Nodes) -> Plan:
    """Newton's method on a single cell, which needs no memory and no march."""
    return planning.on_fixed_cells(posed, nodes, FixedEdges(0, 1))
