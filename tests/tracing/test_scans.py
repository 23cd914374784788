"""Scans over the first `count` items, against a Python loop."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxfrac._tracing import scans
from jaxfrac._tracing.loops import map_in_blocks, sum_first

ITEMS, COUNT = np.linspace(0.1, 1, 11), 7


def total(scan, rate, items, reverse=False, looks_back=False):
    def step(state, index, item, earlier):
        earlier = 0.0 if earlier is None else earlier
        state = jnp.sin(rate * state) + item + jnp.where(index > 1, earlier, 0.0)
        return state, (state**2,)

    looking_back = {
        "lookup": scans.ScanLookup(lambda index: jnp.maximum(index - 2, 0), jnp.zeros(()))
    }
    options = looking_back if looks_back else {"reverse": reverse}
    end, (outputs,) = scan(step, jnp.ones(()), jnp.int32(COUNT), jnp.asarray(items), **options)
    return end + outputs @ np.arange(1.0, 12)


def python_loop(step, state, count, items, reverse=False, lookup=None):
    outputs = [0.0] * len(items)
    for index in range(COUNT)[:: -1 if reverse else 1]:
        earlier = outputs[max(index - 2, 0)] if lookup else None
        state, (outputs[index],) = step(state, index, items[index], earlier)
    return state, (jnp.array(outputs),)


@pytest.mark.parametrize("options", [{}, {"reverse": True}, {"looks_back": True}], ids=str)
@pytest.mark.parametrize(
    ("scan", "derivative"),
    [
        (scans.scan_forward, jax.jacfwd),
        (scans.scan_reverse, jax.grad),
        (scans.scan_any, lambda fn: jax.jacrev(jax.grad(fn))),
    ],
    ids=["forward", "reverse", "any"],
)
def test_each_form_has_the_derivatives_that_it_is_for(scan, derivative, options):
    found, exact = (
        jax.jit(derivative(lambda p, one=one: total(one, p[0], p[1:], **options)))(
            np.append(0.7, ITEMS)
        )
        for one in (scan, python_loop)
    )
    np.testing.assert_allclose(found, exact, rtol=1e-12, atol=1e-13)


def test_reverse_mode_may_store_only_some_states(monkeypatch):
    monkeypatch.setattr(scans, "_MAX_STORED_NUMBERS", 1)
    found, exact = (
        jax.grad(total, 1)(scan, 0.7, ITEMS) for scan in (scans.scan_reverse, python_loop)
    )
    assert found == pytest.approx(float(exact), rel=1e-13)


def test_each_member_sums_its_own_count_of_terms():
    sums = jax.vmap(lambda count: sum_first(lambda k: 2.0**k, count, 8))(jnp.array([0, 3, 8]))
    assert sums.tolist() == [0, 7, 255]


def test_blocks_that_do_not_divide_the_rows():
    np.testing.assert_allclose(map_in_blocks(jnp.sin, ITEMS, 4), np.sin(ITEMS))


def test_reverse_mode_takes_a_tree_of_integer_items():
    def power(base):
        def step(state, index, item, earlier):
            return state * base * item["a"] + item["b"], state

        items = {"a": jnp.ones(4, int), "b": jnp.zeros(4, int)}
        return scans.scan_reverse(step, jnp.ones(()), jnp.int32(3), items)[0]

    assert jax.grad(power)(2.0) == 12
