"""Sinc collocation, for a two-sided derivative with end values.

On the interval [0, 1], with w = 1 - x, y behaves like x^a and w^b at the ends. So it is written as

    y = y(0) + (y(1) - y(0))·x^a + x^a·w^b·v,

where v tends to a constant at each end. The unknowns are v at nodes that are evenly spaced in a
variable s(x), which is logarithmic at both ends. Between the nodes, v is a sinc series in s.

Read `nodes.py`, `series.py` and `derivative.py` for that discretisation; `equations.py`,
`estimate.py`, `sensitivity.py` and `attempt.py` for a solve on one set of nodes; and `engine.py`
for the rest.
"""
