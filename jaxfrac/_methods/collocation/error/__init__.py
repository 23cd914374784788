"""The error estimate.

The computed y solves the equation but for a defect, and its error is the linearised equation's
response to that defect. `local_error.py` estimates the defect and the response on one cell. A
driver carries the response across the cells, in `columns.py`'s layout, and `report.py` sums it up.

The other modules serve derivatives, except `scales.py`, which sets absolute tolerances, and
`caveats.py`, which lists the warnings that the estimate cannot give.
"""
