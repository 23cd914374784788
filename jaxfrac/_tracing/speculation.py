"""Drafts: traces in which a solve may stand on a far smaller program, which often suffices.

Where it does not, the solve's status is not OK. Whoever asked for the draft then traces again.
"""

import jax

# Part of `jit`'s key, so that a user's jitted function never serves a draft to another caller.
speculating = jax.make_user_context(False)
SPECULATIVE_SUFFIX = "_speculatively"  # of the name of a `compiled` function that is one
