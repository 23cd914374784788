"""Every two options that can go together, in as few problems as a seeded search could find.

A new option joins `CHOICES`, `Known` and the table. The first test names the pairs still missing.
"""

import collections
import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from tests.options import problems

CHOICES = {
    "size": list(problems.REAL_ENTRIES),
    "form": ["array", "dict", "complex"],
    "orders": list(problems.ORDERS),
    "conditions": ["initial", "two-point", "inner"],
    "lower": [0, 1],
    "delays": [0, 1],
    "doses": [0, 1],
    "start": [0, 1],
    "noise": [0, 1],
    "operator": [0, 1, "two-sided"],
    "events": [0, 1],
    "mass": ["none", "matrix", "algebraic"],
    "method": list(problems.METHODS),
    "bits": [64, 32],
    "transformation": list(problems.TRANSFORMATIONS),
}
Row = collections.namedtuple("Row", CHOICES)

TABLE = """
one     array    below  two-point  0  0  0  0  0  0  0  none       splines   64  grad
small   dict     mixed  inner      1  0  0  1  0  0  0  matrix     adaptive  64  grad
dense   complex  above  initial    1  0  1  1  0  0  0  none       graded    64  grad
banded  array    above  initial    1  1  0  1  0  0  0  none       graded    32  grad
one     array    above  initial    1  0  0  1  0  0  0  none       splines   64  jacfwd
small   complex  below  two-point  1  0  0  1  0  0  0  none       graded    32  jacfwd
dense   array    above  inner      0  0  1  0  0  0  0  matrix     adaptive  32  jacfwd
banded  dict     mixed  initial    0  1  0  1  0  0  0  none       graded    32  jacfwd
one     array    above  two-point  1  0  0  0  0  0  0  none       splines   64  hessian
small   array    mixed  inner      0  0  1  0  0  0  0  none       adaptive  32  hessian
dense   dict     below  initial    0  1  0  1  0  0  0  none       graded    64  hessian
banded  complex  mixed  initial    0  1  0  0  0  0  0  matrix     adaptive  32  hessian
one     array    above  two-point  1  0  0  1  0  0  0  none       splines   64  vmap-grad
one     complex  above  initial    0  1  1  1  0  0  0  none       graded    32  vmap-grad
small   complex  below  inner      1  0  1  0  0  0  0  none       graded    64  vmap-grad
dense   complex  below  initial    0  1  1  1  0  1  1  none       adaptive  32  vmap-grad
banded  dict     mixed  initial    0  1  1  0  0  0  0  matrix     adaptive  32  vmap-grad
one     array    above  two-point  0  0  0  0  0  0  0  none       splines   64  grad-vmap
small   dict     above  initial    0  1  1  0  0  1  1  matrix     adaptive  64  grad-vmap
dense   complex  below  inner      1  0  1  1  0  0  0  none       graded    32  grad-vmap
banded  array    mixed  initial    1  1  0  0  0  0  0  none       adaptive  64  grad-vmap
one     array    below  initial    0  0  0  1  0  0  0  none       splines   64  checkpoint
one     dict     above  inner      1  0  1  1  0  0  0  none       adaptive  32  checkpoint
small   dict     below  two-point  0  0  1  0  0  0  0  matrix     adaptive  32  checkpoint
dense   complex  above  initial    0  1  0  0  0  1  1  matrix     adaptive  32  checkpoint
banded  complex  mixed  two-point  1  0  1  1  0  0  0  none       graded    64  checkpoint
one     array    above  two-point  0  0  0  1  0  0  0  none       splines   64  shard_map
small   complex  above  initial    0  1  0  0  0  0  0  none       graded    32  shard_map
dense   dict     mixed  two-point  0  0  1  1  0  0  0  none       graded    32  shard_map
banded  complex  below  inner      1  0  1  1  0  0  0  matrix     adaptive  64  shard_map
one     array    below  initial    0  0  0  0  1  0  0  none       steps     64  grad
small   dict     mixed  initial    0  0  0  1  1  0  0  none       steps     32  jacfwd
small   complex  above  initial    0  0  0  1  1  0  0  none       steps     64  hessian
dense   array    mixed  initial    0  0  0  0  1  0  0  none       steps     32  vmap-grad
banded  dict     below  initial    0  0  0  0  1  0  0  none       steps     64  grad-vmap
one     complex  below  initial    0  0  0  1  1  0  0  none       steps     64  checkpoint
small   array    above  initial    0  0  0  1  1  0  0  none       steps     64  shard_map
one     dict     above  initial    0  0  0  0  0  0  0  none       steps     32  hessian
small   dict     mixed  initial    1  0  0  1  0  0  1  none       adaptive  64  grad
banded  array    mixed  initial    0  0  0  0  0  1  0  none       adaptive  64  grad
banded  array    below  initial    0  0  1  0  0  1  1  matrix     adaptive  64  jacfwd
one     array    below  initial    0  0  0  0  0  1  1  none       adaptive  64  hessian
one     array    above  initial    0  0  0  1  0  1  1  none       adaptive  64  shard_map
one     array    below  initial    0  0  0  1  0  0  0  none       non-stiff 64  grad
small   dict     mixed  initial    0  0  0  0  0  0  0  none       non-stiff 32  jacfwd
small   complex  above  initial    0  0  0  1  0  0  0  none       non-stiff 64  hessian
dense   array    mixed  initial    0  0  0  0  0  0  0  none       non-stiff 64  vmap-grad
banded  dict     below  initial    0  0  0  1  0  0  0  none       non-stiff 32  grad-vmap
one     complex  above  initial    0  0  0  0  0  0  0  none       non-stiff 64  checkpoint
small   array    below  initial    0  0  0  1  0  0  0  none       non-stiff 64  shard_map
field   complex  below  initial    0  0  0  0  0  0  0  algebraic  adaptive  64  vmap-grad
field   dict     above  initial    0  0  1  1  0  1  0  algebraic  adaptive  32  jacfwd
field   array    mixed  initial    1  1  0  0  0  0  1  none       adaptive  32  shard_map
small   array    mixed  initial    0  0  0  0  0  0  0  algebraic  adaptive  64  grad
field   dict     above  initial    0  0  0  1  1  0  0  none       steps     32  grad
field   dict     above  initial    0  0  0  0  0  0  0  matrix     adaptive  64  checkpoint
field   complex  below  initial    0  0  0  0  0  0  0  algebraic  adaptive  32  grad-vmap
banded  array    above  initial    0  0  0  1  0  0  0  algebraic  adaptive  32  shard_map
dense   array    mixed  initial    0  0  0  1  0  0  0  algebraic  adaptive  64  checkpoint
field   array    mixed  initial    0  0  0  0  0  0  0  algebraic  adaptive  64  hessian
one     array    below  two-point  0  0  0  1  0  two-sided  0  none  adaptive  64  grad
small   dict     mixed  two-point  0  0  0  0  0  two-sided  0  none  adaptive  32  jacfwd
small   complex  above  two-point  1  0  0  0  0  two-sided  0  none  adaptive  64  hessian
one     complex  above  two-point  1  0  0  1  0  two-sided  0  none  adaptive  32  vmap-grad
small   array    mixed  two-point  0  0  0  1  0  two-sided  0  none  adaptive  64  grad-vmap
one     dict     below  two-point  0  0  0  0  0  two-sided  0  none  adaptive  64  checkpoint
one     array    above  two-point  1  0  0  0  0  two-sided  0  none  adaptive  32  shard_map
"""
ROWS = [
    Row(*(int(word) if word.isdigit() else word for word in line.split()))
    for line in TABLE.strip().splitlines()
]


def is_allowed(row):
    """Whether the row's options can go together, by the table in docs/methods.md."""
    is_plain = (row.size, row.form, row.bits, row.delays, row.doses) == ("one", "array", 64, 0, 0)
    if row.operator == "two-sided":
        return (
            (row.method, row.conditions, row.mass) == ("adaptive", "two-point", "none")
            and (row.size == "small" or row.size == "one" and row.orders != "mixed")
            and (not row.lower or row.orders == "above")
            and not (row.delays or row.doses or row.noise or row.events)
        )
    has_extras = row.lower or row.delays or row.doses
    return (
        (row.size != "one" or row.orders != "mixed")
        and (not row.delays or row.conditions == "initial")
        and (row.method != "splines" or is_plain and row.conditions != "inner")
        and (
            row.method not in ("steps", "non-stiff")
            or row.conditions == "initial"
            and not has_extras
        )
        and (not row.noise or row.method == "steps")
        and (
            not (row.operator or row.events)
            or row.method == "adaptive"
            and row.conditions == "initial"
        )
        and not (row.operator and row.lower)
        and (row.mass == "none" or row.method == "adaptive" and row.size != "one")
        and (row.mass != "algebraic" or row.conditions == "initial")
        and (row.mass != "algebraic" or not (row.lower or row.delays or row.events))
        and (row.size != "field" or row.conditions == "initial")
        and (row.size != "field" or row.method in ("adaptive", "steps"))
    )


def pairs_in(rows):
    return {pair for row in rows for pair in itertools.combinations(row._asdict().items(), 2)}


def test_the_table_has_every_pair():
    allowed = filter(is_allowed, map(Row._make, itertools.product(*CHOICES.values())))
    assert all(map(is_allowed, ROWS))
    assert pairs_in(allowed) - pairs_in(ROWS) == set()


def marked(row):
    is_second = row.transformation == "hessian" and row.method in ("adaptive", "graded")
    is_long = is_second or row.events or (row.method, row.conditions) == ("adaptive", "inner")
    return pytest.param(row, marks=[pytest.mark.long] * is_long, id="-".join(map(str, row)))


@pytest.mark.slow
@pytest.mark.parametrize("row", [marked(row) for row in ROWS])
def test_values_and_derivatives_are_those_of_the_known_solution(row):
    transform = problems.TRANSFORMATIONS[row.transformation]
    with jax.enable_x64(row.bits == 64):
        found, exact = (
            problems.flat(jax.jit(transform(functools.partial(fn, row)))(jnp.array(problems.POINT)))
            for fn in (problems.solved, problems.exact)
        )
    # The fixed meshes are coarse, to be quick.
    is_adaptive = row.method in ("adaptive", "non-stiff")
    tolerance = 1e-3 if row.bits == 32 else 1e-8 if is_adaptive else 1e-5
    assert found.dtype.itemsize * 8 == row.bits
    np.testing.assert_allclose(found, exact, atol=tolerance, rtol=0)
