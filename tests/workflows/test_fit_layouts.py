"""The same experiments as a dict, stacked, in columns or in a DataFrame; and entries of arrays."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import curve_fit
from scipy.signal import lfilter

import jaxfrac as jf

RNG = np.random.default_rng(0)
TIMES, HEIGHTS = np.linspace(0, 2, 50), np.arange(1.0, 7)
NOISE = lfilter([0.01], [1, -0.9], RNG.normal(size=(6, 150)))[:, 100:]
TABLE = HEIGHTS[:, None] * np.exp(-1.5 * TIMES) + NOISE
T, SUBJECT, Y = np.tile(TIMES, 6), np.arange(6).repeat(50), TABLE.ravel()
INIT = {"rate": 1.0, "height": np.ones(6)}
SHUFFLE = RNG.permutation(300)


def in_columns(x, rate, height, xp=jnp):
    t, subject = (x["t"], x["subject"]) if isinstance(x, dict) else x
    return height[subject] * xp.exp(-rate * t)


def as_dict(x, rate, height):
    return {k: in_columns((x, k), rate, height) for k in range(6)}


@pytest.mark.parametrize(
    ("model", "x", "y"),
    [
        (lambda t, **p: in_columns((t, SUBJECT), **p), T, Y),
        (lambda t, **p: in_columns((t, SUBJECT[::-1]), **p), T[::-1], Y[::-1]),
        (in_columns, (T, SUBJECT), Y),
        (in_columns, pd.DataFrame({"subject": SUBJECT, "t": T}).iloc[SHUFFLE], Y[SHUFFLE]),
        (lambda x, **p: in_columns((x[:, 0], x[:, 1].astype(int)), **p), np.c_[T, SUBJECT], Y),
        (as_dict, TIMES, pd.DataFrame(TABLE.T).iloc[:, ::-1]),
    ],
    ids=["stacked", "falling", "tuple", "shuffled dict", "array", "DataFrame"],
)
def test_the_layout_changes_neither_the_fit_nor_its_corrected_errors(model, x, y):
    x = dict(x) if isinstance(x, pd.DataFrame) else x
    result, apart = jf.fit(model, x, y, INIT), jf.fit(as_dict, TIMES, dict(enumerate(TABLE)), INIT)
    assert apart.corrected_stderr["rate"] > 2 * apart.stderr["rate"]
    for name in ("params", "stderr", "corrected_stderr"):
        assert getattr(result, name)["rate"] == pytest.approx(getattr(apart, name)["rate"])


def test_traced_columns_give_the_same_corrected_errors():
    def errors(x):
        return jf.fit(in_columns, x, Y, INIT).corrected_stderr["rate"]

    assert jax.jit(errors)((T, SUBJECT)) == pytest.approx(errors((T, SUBJECT)))


def test_the_summary_remarks_on_experiments_that_are_mixed_in_one_x():
    def model(t, **params):
        return in_columns((t, SUBJECT[SHUFFLE]), **params)

    assert "cannot tell" in " ".join(jf.fit(model, T[SHUFFLE], Y[SHUFFLE], INIT).summary().split())


def test_columns_agree_with_scipy_and_predict_takes_them():
    y = np.where(np.arange(300) == 7, np.nan, Y)
    result = jf.fit(in_columns, (np.where(np.isnan(y), np.nan, T), SUBJECT), y, INIT)
    best, _ = curve_fit(
        lambda x, k, *c: in_columns((x[0], x[1].astype(int)), k, np.array(c), np),
        *((T, SUBJECT), y, np.ones(7)),
        nan_policy="omit",
    )
    np.testing.assert_allclose(result.to_pandas()["value"], best, rtol=1e-6)
    np.testing.assert_allclose(result.predict((TIMES, 2)), best[3] * np.exp(-best[0] * TIMES), 1e-6)
    assert result.predict((0.0, 2)) == pytest.approx(best[3])


def test_a_tuple_of_rows_is_still_rows():
    result = jf.fit(
        lambda x, a: a * x[:, 0] * x[:, 1], ((1, 2), (3, 4), (5, 6)), [4, 24, 60], {"a": 1}
    )
    assert result.params["a"] == pytest.approx(2)


def test_a_dataframe_reads_a_dict_state_and_its_sigma_by_name():
    def model(x, rate):
        def rhs(x, y):
            return {"gut": -rate * y["gut"], "blood": rate * y["gut"], "unseen": y["gut"]}

        first = jf.initial({"gut": 1.0, "blood": 0.0, "unseen": 0.0})
        return jf.solve(jf.NonlinearProblem(1.0, rhs, first, length=2), jf.FixedSteps(490))

    table = pd.DataFrame({"gut": np.exp(-1.5 * TIMES), "blood": 1 - np.exp(-3 * TIMES)})
    result = jf.fit(model, TIMES, table, {"rate": 1}, sigma=pd.Series({"blood": 1e3, "gut": 1}))
    assert result.params["rate"] == pytest.approx(1.5, rel=1e-4)
    assert list(result.residuals) == ["gut", "blood"]


def test_entries_of_an_array_are_fixed_bounded_and_given_priors():
    options = {
        "fixed": {"height[0]": 1.0, "height[-1]": 6.0},
        "bounds": {"height": (0, None), "height[1]": (0, 1.9)},
        "priors": {"height[2]": (3.1, 1e-9)},
    }
    result = jf.fit(in_columns, (T, SUBJECT), Y, INIT, **options)

    def rest(_, rate, *two):
        return in_columns((T, SUBJECT), rate, np.array([1, 1.9, 3.1, *two, 6]), np)

    rate, *two = curve_fit(rest, None, Y, [1, 1, 1])[0]
    np.testing.assert_allclose(result.params["height"], [1, 1.9, 3.1, *two, 6], rtol=1e-6)
    assert result.stderr["height"][0] == 0 < result.stderr["height"][3]
    assert result.covariance_matrix.shape == (7, 7)
    assert list(result.to_pandas().index) == ["rate", *(f"height[{k}]" for k in range(1, 5))]
    assert ["height[5]", "6", "fixed"] in [row.split() for row in result.summary().splitlines()]
    assert result.intervals()["height"][1][:2].tolist() == [1, 1.9]


@pytest.mark.parametrize(
    ("changes", "error", "words"),
    [
        ({"fixed": {"height[6]": 1}}, ValueError, r"height\[6\].*shape \(6,\)"),
        ({"bounds": {"rate[0]": (0, 2)}}, ValueError, r"rate\[0\].*shape \(\)"),
        ({"priors": {"width[0]": (0, 2)}}, ValueError, "unknown parameter"),
        ({"x": (T, SUBJECT[1:])}, ValueError, "lengths"),
        ({"x": [T, SUBJECT]}, ValueError, "as a tuple"),
        ({"x": {"t": T, "subject": SUBJECT.astype(str)}}, TypeError, r"x\['subject'\] holds text"),
        (
            {
                "model": lambda x, rate, height: jf.solve(
                    jf.LinearProblem(1, rate, 0, jf.initial(1))
                )
            },
            TypeError,
            "several columns",
        ),
    ],
)
def test_a_mistake_is_named(changes, error, words):
    with pytest.raises(error, match=words):
        jf.fit(**{"model": in_columns, "x": (T, SUBJECT), "y": Y, "init": INIT, **changes})


@pytest.mark.parametrize(
    ("model", "x", "y", "last"),
    [
        (as_dict, TIMES, dict(enumerate(TABLE)), "5"),
        (in_columns, {"subject": SUBJECT, "t": T}, Y, "subject = 5"),
    ],
)
def test_many_experiments_share_one_pair_of_panels(model, x, y, last):
    top, bottom = jf.fit(model, x, y, INIT).plot()[:, 5]
    plt.close("all")
    assert top.figure.axes == [top, bottom]
    assert top.figure.legends[0].texts[-1].get_text() == last
    np.testing.assert_array_equal(top.lines[-2].get_xydata().T, [TIMES, TABLE[5]])
    assert len({tuple(np.ravel(line.get_color())) for line in top.lines}) == 6
