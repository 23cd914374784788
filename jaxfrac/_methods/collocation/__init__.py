"""Collocation for z = D^γ y on a mesh of cells: the one engine behind `Adaptive` and `Graded`.

Each folder uses only those before it:

    memory/    the kernel: y from z, on a cell and from its past
    cell/      the equations of one cell, Newton's method, and the linear solvers
    error/     a cell's defect, and the account of its effect
    control/   which cell to try, and whether to keep it
    drivers/   the loops that put these together, and their replays for derivatives
"""
