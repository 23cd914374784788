"""`FixedSteps`: product integration on equal steps, with or without noise.

`march.py` takes one step, by a rule of `rules.py`, and `engine.py` scans over the steps.
"""
