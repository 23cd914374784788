"""Speculative traces, in which a solve may be replaced by a far smaller program.

That program often meets the tolerance. Where it does not, the solve's status is not OK, and the
caller who asked for speculation must trace again without it.
"""

import jax

# This is part of `jit`'s key, so a user's jitted function never serves a speculative trace to a
# caller who did not ask for one.
speculating = jax.make_user_context(False)
