"""What the tests of the engine's parts start from."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxfrac as jf
from jaxfrac._methods.collocation.mesh import Cell

YES = jnp.ones((), bool)


def posed_with(rhs, start, order=0.6, **options):
    problem = jf.NonlinearProblem(order, rhs, jf.initial(start, 0 * start), **options)
    plan, posed = jf.Adaptive()._pose(problem, np.True_)
    return plan, jax.tree.map(jnp.asarray, posed)


def cell_of(start, width):
    return Cell(jnp.array(start), jnp.array(width), jnp.array(start == 0), jnp.int32(0))
