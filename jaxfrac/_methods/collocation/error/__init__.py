"""The error estimate.

The computed y solves the equation exactly but for a defect, z - rhs, that vanishes at the nodes.
The error is the linearised equation's response to that defect. `estimator` turns the defect into a
forcing at the nodes, a driver finds the response with the factors that it already has, and
`report` adds it up.
"""
