"""The checks on a rule and on sizes, for `FixedSteps`, `Stepper` and `Filter`."""

import numpy as np

from ..._tracing.values import working_dtype
from .rules import RULES

MAX_FLOAT32_STEPS = 2_000_000  # With more, rounding in x is about as large as a step.
MAX_STORED_NUMBERS = 500_000_000


def check_rule(rule: object) -> None:
    if not isinstance(rule, str) or rule not in RULES:
        raise ValueError(f"rule={rule!r} must be 'euler', 'pece' or 'trapezoid'.")


def check_float32(name: str, steps: int) -> None:
    if steps > MAX_FLOAT32_STEPS and working_dtype() != np.float64:
        raise ValueError(
            f"{name}={steps} is past the limit of {MAX_FLOAT32_STEPS:,} in float32. Use "
            'fewer, or set jax.config.update("jax_enable_x64", True).'
        )


def check_storage(owner: object, count: int, what: str, cure: str) -> None:
    if count > MAX_STORED_NUMBERS:
        raise ValueError(
            f"{owner} needs {count:,} numbers for {what}, past the limit of "
            f"{MAX_STORED_NUMBERS:,}. {cure}."
        )


def check_preconditioner(rule: str, preconditioner: object) -> None:
    if preconditioner is not None and RULES[rule].is_explicit:
        raise ValueError(
            f"rule={rule!r} cannot take a preconditioner, since it is explicit. Use "
            "rule='trapezoid', or drop the preconditioner."
        )
