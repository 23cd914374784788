"""Nonlinear least squares, with standard errors and confidence intervals.

The input is made flat by `parameters`, `points` and `observations`, and `call` and `model` trace
the user's function. `objective` and `losses` define the cost, which `trust_region` or `optimiser`
minimises from each start of `descent`. `optimum` attaches derivatives to the minimum, and
`uncertainty` its covariance. `result` is the public `Fit`, whose longer methods are in `intervals`,
`prediction` and `summary`.
"""
