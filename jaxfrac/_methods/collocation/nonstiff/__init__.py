"""The march for non-stiff problems, which needs no Jacobian and computes no exponentials.

It solves the engine's collocation equations z = f(x, H + A·z), but on meshes that are the same for
every problem, so that a batch runs in lockstep:

    meshes.py      the meshes, each with twice the cells of the one before
    memory.py      the local matrix A and the history term H, from constant tables
    iteration.py   fixed-point iteration on one cell, and on its linearised equation
    march.py       one pass along a mesh, with its error estimate
    driver.py      passes on finer meshes until two agree, and the replay for derivatives
"""
