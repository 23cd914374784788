import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxfrac as jf

X = np.array([0.0, 1, 1, 2, 3, 5, 8, 8, 13, 21])
Y = np.array([100.0, 83, 80, 66, 56, 36, 21, 19, 8, 1])
SHUFFLE = np.random.default_rng(0).permutation(10)
INIT = {"rate": 0.1, "height": 50}


def decay(x, rate, height):
    return height * jnp.exp(-rate * x)


@pytest.mark.parametrize(
    ("x", "y", "order"),
    [
        (X.astype(int).tolist(), Y.astype(int).tolist(), np.arange(10)),
        (
            pd.Series(X, index=SHUFFLE),
            pd.Series(Y, index=list("abcdefghij"), dtype="Int64"),
            np.arange(10),
        ),
        (X[:, None], Y, np.arange(10)),
        (X, pd.DataFrame({"y": Y}), np.arange(10)),
        (X[SHUFFLE], Y[SHUFFLE], SHUFFLE),
        ([*X, 4, np.nan], [*Y, None, np.nan], np.arange(12)),
    ],
)
def test_untidy_data_give_the_result_of_clean_arrays(x, y, order):
    clean, result = jf.fit(decay, X, Y, INIT), jf.fit(decay, x, y, INIT)
    for name in ("params", "stderr", "rms", "autocorrelation"):
        np.testing.assert_allclose(
            *(jax.tree.leaves(getattr(one, name)) for one in (result, clean)), rtol=1e-7
        )
    np.testing.assert_allclose(
        result.residuals, np.append(clean.residuals, [np.nan] * 2)[order], atol=1e-6
    )


def test_a_column_from_the_model_never_broadcasts_against_y():
    result = jf.fit(lambda x, **p: decay(x, **p)[:, None], X, Y, INIT)
    assert result.residuals.shape == (10,)


def too_short(x, rate, height):
    return jf.solve(
        jf.LinearProblem(1, rate, 0, jf.initial(height), length=10), jf.CardinalSplines(3, 4)
    )


@pytest.mark.parametrize(
    ("changes", "error", "words"),
    [
        ({"y": Y[:-1]}, ValueError, "length 10.*length 9"),
        ({"y": Y.astype(str)}, TypeError, "y holds text"),
        ({"x": pd.Series(pd.date_range("2020", periods=10))}, TypeError, "x holds dates"),
        ({"x": X[:1], "y": Y[:1]}, ValueError, "fewer than the 2 parameters"),
        ({"x": [np.nan, *X[1:]]}, ValueError, r"x is not finite in rows \[0\]"),
        ({"y": [np.inf, *Y[1:]]}, ValueError, "y is infinite"),
        ({"bounds": {"rate": (1, 2)}}, ValueError, "rate at 0.1, outside its bounds"),
        ({"bounds": {"rate": (2, 1)}}, ValueError, "low < high"),
        ({"bounds": {"rat": (0, 1)}}, ValueError, "unknown parameter 'rat'"),
        ({"fixed": {"order": 1}}, ValueError, "unexpected keyword argument 'order'"),
        ({"init": {"rate": 1}}, ValueError, "missing.*'height'"),
        ({"init": [0.1, 50]}, TypeError, "init.*dict"),
        ({"sigma": 0}, ValueError, "sigma must be positive"),
        ({"sigma": np.ones(3)}, ValueError, r"sigma has shape \(3,\)"),
        ({"model": lambda x, rate, height: np.exp(rate * x)}, TypeError, "trace model.*jax.numpy"),
        ({"model": lambda x, rate, height: jnp.ones(3)}, ValueError, r"\(3,\).*\(10,\)"),
        ({"model": too_short}, ValueError, r"x = \[13, 21\].*length"),
    ],
)
def test_a_mistake_is_named(changes, error, words):
    with pytest.raises(error, match=words):
        jf.fit(**{"model": decay, "x": X, "y": Y, "init": INIT, **changes})


def test_in_a_batch_an_invalid_fit_is_nan_with_its_status():
    fits = jax.vmap(lambda sigma: jf.fit(decay, X, Y, INIT, sigma=sigma))(np.array([1.0, -1.0]))
    assert fits.status.tolist() == [jf.Status.OK, jf.Status.INVALID]
    np.testing.assert_allclose(
        fits.params["rate"], [jf.fit(decay, X, Y, INIT).params["rate"], np.nan]
    )


@pytest.mark.slow
def test_a_member_with_reversed_bounds_is_invalid_and_does_not_hold_up_its_batch():
    fits = jax.vmap(lambda low: jf.fit(decay, X, Y, INIT, bounds={"rate": (low, 2.0)}))
    assert fits(np.array([0.0, 3.0])).status.tolist() == [jf.Status.OK, jf.Status.INVALID]
