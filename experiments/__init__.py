"""Short scripts that each print a table and save a figure: python -m experiments.NAME --help.

A script's `main` returns the number by which the tests check it.
"""

import jax

jax.config.update("jax_enable_x64", True)
