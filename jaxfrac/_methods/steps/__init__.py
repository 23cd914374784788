"""`FixedSteps` and `Stepper`: product integration on equal steps.

`march.py` takes one step, by a rule of `rules.py`. `engine.py` scans over the steps for
`FixedSteps`, and `stepping.py` takes each one for a `Stepper`, whose state is in `state.py`.
"""
