"""B-spline collocation for a linear problem.

The method is that of Enza Pellegrino, Laura Pezza and Francesca Pitolli, *Quasi-Interpolant
Operators and the Solution of Fractional Differential Problems*, which the modules here cite as
"Pellegrino, Pezza and Pitolli". `method.py` states it, and `docs/splines.md` lists where this code
departs from their text.
"""
