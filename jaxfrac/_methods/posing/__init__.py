"""Posing: a user's problem as every method takes it, for one real vector and a scaled x.

`posed.py` has the scaled equations, and calls on the other modules for their parts.
"""
