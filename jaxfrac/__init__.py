"""Fractional (Caputo) differential equations in JAX: compiled, batched and differentiable."""

from . import splines
from ._grids.grid import Grid
from ._methods.collocation.adaptive import Adaptive
from ._methods.collocation.graded import Graded
from ._methods.splines.method import CardinalSplines
from ._methods.steps.method import FixedSteps
from ._solvers.adapt import adapt
from ._solvers.calculus import caputo, mittag_leffler
from ._solvers.exporting import register_for_export as _register_for_export
from ._solvers.filter import Filter
from ._solvers.signals import differintegral, inverse_laplace, respond
from ._solvers.solve import assemble, solve
from ._solvers.stepper import Stepper
from ._types.conditions import Condition, dirichlet, initial
from ._types.event import Event
from ._types.noise import Noise
from ._types.operator import Operator
from ._types.problems import LinearProblem, NonlinearProblem
from ._types.response import Response
from ._types.solution import Solution
from ._types.status import AccuracyWarning, SolveError, Status
from ._types.two_sided import TwoSided
from ._workflows.fitting.fit import fit
from ._workflows.fitting.result import Fit
from ._workflows.sweeping.study import Study
from ._workflows.sweeping.sweep import sweep

__version__ = "0.2.0"

__all__ = [
    "AccuracyWarning",
    "Adaptive",
    "CardinalSplines",
    "Condition",
    "Event",
    "Filter",
    "Fit",
    "FixedSteps",
    "Graded",
    "Grid",
    "LinearProblem",
    "Noise",
    "NonlinearProblem",
    "Operator",
    "Response",
    "Solution",
    "SolveError",
    "Status",
    "Stepper",
    "Study",
    "TwoSided",
    "adapt",
    "assemble",
    "caputo",
    "differintegral",
    "dirichlet",
    "fit",
    "initial",
    "inverse_laplace",
    "mittag_leffler",
    "respond",
    "solve",
    "splines",
    "sweep",
]

_register_for_export()
