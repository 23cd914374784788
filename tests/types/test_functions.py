"""Users' functions: each common mistake gets its real cause."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxfrac as jf

TABLE = pd.Series([0.0, 1.0])
REF = jax.new_ref(np.ones(2))


def as_for_odeint(y, x):
    return jnp.array([y[1], -y[0]])


def filling_an_array(x, y):
    out = np.zeros(2)
    out[0] = y[1]
    return out


def writing_to_a_ref(x, y):
    REF[...] = y
    return -REF[...]


@jax.custom_vjp
def with_a_reverse_rule(y):
    return -y


with_a_reverse_rule.defvjp(lambda y: (-y, None), lambda _, weight: (-weight,))


def solve(rhs):
    return jf.solve(jf.NonlinearProblem(0.5, rhs, jf.initial([1, 2])))


@pytest.mark.parametrize(
    ("rhs", "error", "words"),
    [
        (lambda x, y: jnp.array([y[2], -y[1]]), IndexError, "index 2.*length 2.*start at 0"),
        (lambda x, y: jnp.zeros(2).at[2].set(y[0]), IndexError, "index 2"),
        (lambda x, y: y[np.array([1, 2])], IndexError, "index 2"),
        (lambda x, y: jax.jit(lambda y: y[-3] * y)(y), IndexError, "index -3"),
        (as_for_odeint, TypeError, "x first and then y"),
        (filling_an_array, TypeError, r"out\.at\[0\]\.set"),
        (lambda x, y: y * jnp.interp(x, TABLE, TABLE), TypeError, "pandas.*to_numpy"),
        (lambda x, y: with_a_reverse_rule(y), TypeError, "custom_vjp.*custom_jvp"),
        (lambda x, y: y if x < 1 else -y, TypeError, "jax.numpy.where"),
        (writing_to_a_ref, TypeError, "writes to a jax.Ref"),
        (lambda x, y: REF[x.astype(int)] * y, TypeError, r"traced index.*ref\[\.\.\.\]"),
        (lambda x, y: jax.new_ref(y)[...], TypeError, "makes a jax.Ref"),
    ],
)
def test_a_mistake_in_rhs_is_named(rhs, error, words):
    with pytest.raises(error, match=words):
        solve(rhs)


def test_a_shape_bug_in_jax_code_speaks_for_itself():
    with pytest.raises(TypeError, match=r"\(2,\), \(3,\)") as caught:
        solve(lambda x, y: y * jnp.ones(3))
    assert "jax.numpy" not in str(caught.value)


def test_a_script_gets_its_own_error_back():
    script = "def rhs(x, y):\n    first, second = y\n"
    scope = {"__name__": "__main__", "__package__": None}  # as in `python script.py`
    exec(script, scope)
    with pytest.raises(ValueError, match="too many values to unpack"):
        jf.solve(jf.NonlinearProblem(0.5, scope["rhs"], jf.initial([1.0, 2.0, 3.0])))


def test_rhs_may_read_a_ref_and_the_gradient_passes_through_it():
    def end(forcing):
        ref = jax.new_ref(forcing)
        problem = jf.NonlinearProblem(0.5, lambda x, y: ref[...], jf.initial(0.0))
        return jf.solve(problem, jf.FixedSteps(2))(1.0)

    per_forcing = 2 / np.sqrt(np.pi)  # y = forcing·√x/Γ(3/2)
    assert jax.jit(jax.value_and_grad(end))(3.0) == pytest.approx((3 * per_forcing, per_forcing))
