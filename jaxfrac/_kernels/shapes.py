"""The shapes of arrays, by the names of their axes.

The axes run over:

    entries   the components of y, as one real vector
    orders    one order for each entry, or 1 if all entries share theirs
    nodes     the collocation nodes of one cell
    targets   the nodes, and then the cell's end if that is not one of them
    terms     the arguments of rhs after x: y, its lower derivatives and its delayed values
    depth     the initial values y, y′, ..., whose number bounds the order
    points    any values of x
    cells     the cells of a mesh
    columns   any further axes, for several solutions at once
"""

from typing import TypeAlias

from jax import Array
from jaxtyping import Bool, Float, Int

Scalar: TypeAlias = Float[Array, ""]
Flag: TypeAlias = Bool[Array, ""]
Index: TypeAlias = Int[Array, ""]
AtPoints: TypeAlias = Float[Array, "*points"]

PerOrder: TypeAlias = Float[Array, " orders"]
PerTerm: TypeAlias = Float[Array, "terms orders"]
PerEntry: TypeAlias = Float[Array, "*columns entries"]
EntryFlags: TypeAlias = Bool[Array, "*columns entries"]
Initial: TypeAlias = Float[Array, "*columns depth entries"]
Values: TypeAlias = Float[Array, "points entries"]

AtNodes: TypeAlias = Float[Array, "*columns entries nodes"]
Terms: TypeAlias = Float[Array, "*columns terms entries nodes"]
CellMatrix: TypeAlias = Float[Array, "terms orders targets nodes"]
OnCells: TypeAlias = Float[Array, "cells *columns entries nodes"]
PerCell: TypeAlias = Float[Array, "cells entries"]
