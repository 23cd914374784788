"""Parameter studies: one function, run at many values of its arguments.

A member is one combination of values, and a chunk is the members that one compiled call runs. A
setting is one combination of the static values, each of which needs a program of its own.
"""
