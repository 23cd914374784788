"""Collocation for z = D^γ y on a mesh of cells: the one engine behind `Adaptive` and `Graded`.

With the Riemann–Liouville integral I^γ, the equation D^γ y = f(x, y) takes the Volterra form

    z = f(x, initial polynomial + I^γ z).

z is a polynomial on each cell, and meets that equation at the cell's nodes. `docs/collocation.md`
has the whole method, and `docs/code.md` defines the code's own words. Each folder uses only those
before it:

    memory/    the kernel: the local matrix and the history term of a cell
    cell/      the collocation equations of one cell, and their solvers
    error/     the local error estimator, and the report on the global error
    control/   the step-size controllers: which cell to attempt, and whether to accept it
    drivers/   the loops that put these together, and their replays for derivatives
    nonstiff/  a cheaper driver, with parts of its own, for problems that need no Jacobian
"""
