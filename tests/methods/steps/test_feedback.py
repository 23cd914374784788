"""Sums of y·ΔW have a limit where ∫ u^(e-1)·u^(2H-2) du does at 0, for a y that holds I^e dW."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh, PartitionSpec

import jaxfrac as jf

KEY = jax.random.key(0)
OK, INVALID = jf.Status.OK, jf.Status.INVALID


def solve(order, hurst, scale, rhs=lambda x, y: -y, first=1.0, channels=None):
    noise = jf.Noise(scale, KEY, hurst=hurst, channels=channels)
    problem = jf.NonlinearProblem(order, rhs, jf.initial(first, 0 * first), noise=noise)
    return jf.solve(problem, jf.FixedSteps(4, rule="euler"))


@jax.jit
def status_of_pair(orders, hurst, constant, linear, coupling):
    """Two components on two channels. Each argument is traced, so no zero shows in a trace."""

    def scale(x, y):
        return constant + linear @ y / 10

    return solve(orders, hurst, scale, lambda x, y: coupling @ y / 10, np.ones(2), 2).status


def ones_at(shape, places):
    array = np.zeros(shape)
    for place in places:
        array[place] = 1
    return array


# In scale, (i, c) is a constant on channel c of component i, and (i, c, j) is y_j there.
# In rhs, (i, j) is y_j in the equation of component i.
PAIRS = {
    "itself": ([0.5, 1], 0.6, [(0, 0, 0)], [], INVALID),
    "itself, on the bound": ([0.5, 1], 0.75, [(0, 0, 0)], [], INVALID),
    "itself, above the bound": ([0.51, 1], 0.75, [(0, 0, 0)], [], OK),
    "itself, white": ([0.6, 1], 0.5, [(0, 0, 0)], [], OK),
    "itself, just off white": ([0.6, 1], 0.501, [(0, 0, 0)], [], INVALID),
    "itself, rough noise": ([1.3, 1], 0.3, [(0, 0, 0)], [], INVALID),
    "itself, rough noise at a high order": ([1.5, 1], 0.3, [(0, 0, 0)], [], OK),
    "a smoother one": ([0.5, 1], 0.6, [(0, 0, 1), (1, 0)], [(1, 0)], OK),
    "a rougher one": ([1, 0.5], 0.6, [(0, 1, 1), (1, 1)], [], INVALID),
    "one with another W": ([0.5, 0.5], 0.6, [(0, 0, 1), (1, 1)], [(1, 0)], OK),
    "one with another W, rough noise": ([1, 0.8], 0.3, [(0, 0, 1), (1, 1)], [], INVALID),
    "one that reads it back": ([0.42, 0.42], 0.6, [(0, 0, 1), (1, 1, 0)], [], INVALID),
    "a quiet one": ([0.5, 0.2], 0.6, [(0, 0, 1)], [(1, 1)], OK),
    "a quiet one that it drives": ([0.5, 0.2], 0.6, [(0, 0, 1)], [(1, 0)], INVALID),
    "a smoother quiet one that it drives": ([0.5, 0.4], 0.6, [(0, 0, 1)], [(1, 0)], OK),
}


@pytest.mark.parametrize(("orders", "hurst", "scale", "rhs", "status"), PAIRS.values(), ids=PAIRS)
def test_the_status_by_what_the_first_components_scale_reads(orders, hurst, scale, rhs, status):
    constant, linear = (ones_at((2,) * n, [one for one in scale if len(one) == n]) for n in (2, 3))
    assert status_of_pair(np.array(orders), hurst, constant, linear, ones_at((2, 2), rhs)) == status


@pytest.mark.parametrize(
    "scale",
    [
        lambda x, y: jnp.sqrt(jnp.maximum(y - 2, 0)),
        lambda x, y: jnp.sign(y) * (x > 0.5),
        lambda x, y: 1 + jnp.maximum(0.05 - jnp.abs(y - 1.7), 0),
    ],
    ids=["flat at the start", "with a zero derivative", "in a band"],
)
def test_a_scale_that_hides_what_it_reads_is_refused(scale):
    with pytest.raises(ValueError, match=r"order=0.5 .* hurst=0.6: .* no limit"):
        solve(0.5, 0.6, scale)


def test_components_with_a_w_each_inside_shard_map():
    def status(hurst_and_share):
        hurst, share = hurst_and_share

        def scale(x, y):
            return jnp.array([jnp.sqrt(y[1]) + share * y[0], 0.01])

        return solve(0.6, hurst, scale, first=np.ones(2)).status

    mesh, spec = Mesh(jax.devices(), ("members",)), PartitionSpec("members")
    statuses = jax.jit(jax.shard_map(jax.vmap(status), mesh=mesh, in_specs=spec, out_specs=spec))
    members = np.array([[0.6, 0.0], [0.6, 0.1], [0.5, 0.1], [0.8, 0.1]])
    assert statuses(members).tolist() == [OK, INVALID, OK, OK]


def test_a_scale_that_turns_on_at_too_low_an_order_names_the_order():
    with pytest.raises(jf.SolveError, match=r"order \+ hurst ≤ 1"):
        solve(0.3, 0.5, lambda x, y: jnp.maximum(y - 20, 0), lambda x, y: 50.0)
