"""Nonlinear least squares, with standard errors and confidence intervals.

`parameters`, `points` and `observations` turn the input into the arrays θ, x and y, and `call` and
`model` trace the user's function. `objective` and `losses` define the cost, which `trust_region` or
`optimiser` minimises. `descent` repeats that search from each start. `optimum` attaches derivatives
to the minimum, and `uncertainty` finds its covariance. `result` is the public `Fit`, whose longer
methods are in `intervals`, `prediction` and `summary`.

A point is one row of x, and an observation is one real number of y. An experiment is one array of
y, which may be a dict of several.
"""
