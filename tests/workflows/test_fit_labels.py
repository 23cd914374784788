"""Labels in any order, gaps and empty parts. The model is linear, so NumPy has the answer."""

import sys

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jaxfrac as jf
from jaxfrac._workflows.fitting.observations import read
from jaxfrac._workflows.fitting.points import mark_columns

RNG = np.random.default_rng(0)
T, GROUP = np.linspace(0.5, 4, 6), np.array([0, 1, 2, 0, 1, 2])
GAINS = np.array([1.0, 2.0, 4.0])
DESIGN = np.c_[T * GAINS[GROUP], T**2]
Y, SIGMA = 1.5 * DESIGN + RNG.normal(size=(6, 2)), RNG.uniform(0.5, 2, (6, 2))
ROWS, MIX, GAP = list("pqrstu"), [3, 0, 5, 1, 2, 4], np.arange(6) == 2
X_TABLE = pd.DataFrame({"t": T, "group": GROUP}, ROWS)
Y_TABLE, SIGMA_TABLE = (pd.DataFrame(one, ROWS, ["v", "u"]) for one in (Y, SIGMA))
Y_ARRAY, SIGMA_ARRAY = (xr.DataArray(one, dims=("row", "part")) for one in (Y_TABLE, SIGMA_TABLE))
Y_GAP = np.where(GAP[:, None], np.nan, Y)


def as_array(x, a):
    t, group = x.values() if isinstance(x, dict) else x  # It relies on the order of the keys.
    return a * jnp.stack([t * GAINS[group], t**2], axis=1)


def as_dict(x, a):
    return dict(zip("vu", as_array(x, a).T, strict=True))


def by_name(x, a):
    return as_array((x["t"], x["group"]), a)


def by_place(x, a):
    return as_array((x[:, 0], x[:, 1].astype(int)), a)


def line(x, a):
    return a * x


def lines(x, a):
    return {key: (k + 1) * a * one for k, (key, one) in enumerate(x.items())}


def least_squares(design=DESIGN, y=Y, sigma=1.0):
    return np.nansum(design * y / sigma**2) / np.sum((design / sigma)[~np.isnan(y)] ** 2)


def fit(model=as_array, x=(T, GROUP), y=Y, sigma=None):
    return jf.fit(model, x, y, {"a": 1.0}, sigma=sigma)


def assert_finds(result, *problem, **options):
    assert result.params["a"] == pytest.approx(least_squares(*problem, **options), rel=1e-7)


BY_COLUMN = np.array([0.5, 3.0])
SIGMAS = {
    "Series by column": (pd.Series({"u": 3.0, "v": 0.5}), BY_COLUMN),
    "dict of numbers": ({"u": 3.0, "v": 0.5}, BY_COLUMN),
    "Series by row": (SIGMA_TABLE["v"].iloc[MIX], SIGMA[:, :1]),
    "DataFrame": (SIGMA_TABLE.iloc[MIX, ::-1], SIGMA),
    "dict of both": ({"u": SIGMA_TABLE["u"].iloc[MIX], "v": 2}, np.c_[[2] * 6, SIGMA[:, 1]]),
}


@pytest.mark.parametrize(("sigma", "plain"), SIGMAS.values(), ids=SIGMAS)
@pytest.mark.parametrize(
    ("model", "y"),
    [(as_array, Y_TABLE), (as_dict, Y_TABLE.iloc[:, ::-1]), (as_dict, dict(Y_TABLE))],
    ids=["table", "table by name", "experiments"],
)
def test_rows_and_sigma_are_matched_by_label(model, y, sigma, plain):
    y = {key: one[::-1] for key, one in y.items()} if isinstance(y, dict) else y[::-1]
    assert_finds(fit(model, (X_TABLE["t"], X_TABLE["group"].iloc[MIX]), y, sigma), sigma=plain)


def test_residuals_follow_the_rows_of_x():
    result = fit(by_name, X_TABLE, Y_TABLE.iloc[MIX])
    np.testing.assert_allclose(result.residuals, Y - least_squares() * DESIGN, atol=1e-6)


@pytest.mark.parametrize(
    ("sigma", "plain"),
    [(SIGMA_ARRAY[MIX, ::-1].T, SIGMA), (SIGMA_ARRAY[0, ::-1], SIGMA[0])],
    ids=["transposed", "by column"],
)
def test_xarray_is_matched_by_dimension_and_coordinate(sigma, plain):
    x = xr.Dataset(X_TABLE.rename_axis("row"))
    assert_finds(fit(by_name, x, Y_ARRAY[::-1].T, sigma), sigma=plain)


def test_a_square_table_takes_sigma_along_the_axis_that_its_labels_name():
    x = {"t": T[:2], "group": GROUP[:2]}
    for labels, plain in (("uv", BY_COLUMN), ("qp", BY_COLUMN[:, None])):
        result = fit(x=x, y=Y_TABLE[:2], sigma=pd.Series(BY_COLUMN[::-1], list(labels)))
        assert_finds(result, DESIGN[:2], Y[:2], plain)


def test_a_labelled_covariance_matrix_is_matched_on_both_axes():
    covariance, y = SIGMA @ SIGMA.T + np.eye(6), Y[:, 0]
    labelled = pd.DataFrame(covariance, ROWS, ROWS).iloc[MIX, ::-1]
    weights = np.linalg.solve(covariance, T)
    result = fit(line, T, Y_TABLE["v"], labelled)
    assert result.params["a"] == pytest.approx(weights @ y / (weights @ T))


def test_labels_with_nothing_in_common_go_by_position():
    x, sigma = X_TABLE.reset_index(drop=True), SIGMA_TABLE.add_suffix("_error")
    assert_finds(fit(by_name, x, Y_TABLE, sigma), sigma=SIGMA)


def test_a_y_that_is_indexed_by_the_values_of_x_goes_by_position():
    assert_finds(fit(line, pd.Series(MIX), pd.Series(Y[:, 0], MIX)), np.array(MIX), Y[:, 0])


@pytest.mark.parametrize(
    ("x", "y", "words"),
    [
        (pd.Series(T), pd.Series(Y[:, 0]).iloc[MIX], "rows of y.*by label.*default"),
        (pd.Series(T), pd.Series(Y[:, 0], [0, 1, 2, 4, 5, 6]), "by position.*3 they are 4 and 3"),
        (pd.Series(T, list("aabbcc")), pd.Series(Y[:, 0], list("abcabc")), "do not pair off"),
    ],
    ids=["default index", "other rows dropped", "repeated labels"],
)
def test_ambiguous_labels_draw_a_warning(x, y, words):
    with pytest.warns(jf.AccuracyWarning, match=words):
        assert_finds(fit(line, x, y), T, Y[:, 0])


def test_experiments_in_two_orders_that_share_an_unlabelled_x_draw_a_warning():
    with pytest.warns(jf.AccuracyWarning, match=r"rows of y\['u'\].*of y\['v'\] in another order"):
        fit(as_dict, y={"v": Y_TABLE["v"], "u": Y_TABLE["u"][::-1]})


V = Y_TABLE["v"]
UNMATCHED = {
    "list of y": ([V, V], [V, V[::-1]], None, r"rows of y\[1\].*of x\[0\]"),
    "tuple of x": ((V, V[::-1]), np.array([V, V]), None, r"rows of x\[1\].*of x\[0\]"),
    "list of sigma": (Y.T, Y_TABLE.T, [V**2, V[::-1] ** 2], r"rows of sigma\[1\].*of y "),
    "sigma of a list": (Y.T, [V, V], SIGMA_TABLE[::-1].T, r"columns of sigma.*of y\[0\]"),
    "columns": (Y_TABLE, Y_TABLE[["u", "v"]], None, "columns of y.*of x "),
}


@pytest.mark.parametrize(("x", "y", "sigma", "words"), UNMATCHED.values(), ids=UNMATCHED)
def test_columns_of_x_and_listed_series_in_two_orders_draw_a_warning(x, y, sigma, words):
    with pytest.warns(jf.AccuracyWarning, match=words):
        read(mark_columns(x, y), y, sigma)


def test_the_levels_of_an_index_are_matched_by_name():
    index = pd.MultiIndex.from_product([[0, 1], [0, 1, 2]], names=["sample", "repeat"])
    y = pd.Series(Y[:, 0], index).swaplevel().sort_index()
    assert_finds(fit(line, pd.Series(T, index), y), T, Y[:, 0])


def test_an_index_as_x_is_its_own_labels():
    assert_finds(fit(line, pd.Index(T), pd.Series(Y[:, 0], T).iloc[MIX]), T, Y[:, 0])


GROUPS_WITH_A_GAP = {
    "masked": np.ma.array(np.where(GAP, 99, GROUP), mask=GAP),
    "nullable": pd.Series(GROUP, dtype="Int64").mask(GAP),
    "None": [0, 1, None, 0, 1, 2],
    "list of masked": [0, 1, np.ma.masked, 0, 1, 2],
}


@pytest.mark.parametrize("group", GROUPS_WITH_A_GAP.values(), ids=GROUPS_WITH_A_GAP)
def test_a_column_of_integers_keeps_its_gap_and_its_type(group):
    with pytest.raises(ValueError, match=r"x is not finite in rows \[2\]"):
        fit(x=(T, group))
    result = fit(x={"t": T, "group": group}, y=Y_GAP)
    assert_finds(result, y=Y_GAP)
    expected = np.where(GAP[:, None], np.nan, least_squares(y=Y_GAP) * DESIGN)
    np.testing.assert_allclose(result.predict((T, group)), expected, rtol=1e-7)


def test_a_column_of_booleans_keeps_its_gap():
    with pytest.raises(ValueError, match=r"x is not finite in rows \[2\]"):
        fit(x=(T, np.ma.array(GROUP > 0, mask=GAP)))


def test_in_a_batch_an_observation_at_a_masked_x_is_invalid():
    def is_valid(y):
        """The flag behind a fit's status, without compiling a whole search."""
        return read(mark_columns((T, GROUPS_WITH_A_GAP["masked"]), y), y, None)[2].is_valid()

    assert jax.jit(jax.vmap(is_valid))(np.stack([Y_GAP, Y])).tolist() == [True, False]


MASKED = np.ma.array(Y, mask=np.isnan(Y_GAP))


@pytest.mark.parametrize(
    "y", [MASKED, list(MASKED), pd.DataFrame(Y_GAP).astype("Float64")], ids=["mask", "rows", "NA"]
)
def test_every_kind_of_gap_in_y_is_missing(y):
    assert_finds(fit(y=y, sigma=np.ma.array(SIGMA, mask=MASKED.mask)), y=Y_GAP, sigma=SIGMA)


@pytest.mark.parametrize("keys", ["vu", "uv"])
def test_a_shared_x_may_have_a_gap_only_where_every_experiment_has(keys):
    x, y = (np.where(GAP, np.nan, T), GROUP), {"v": Y_GAP[:, 0], "u": Y[:, 1]}
    with pytest.raises(ValueError, match=r"x is not finite in rows \[2\].*y\['u'\] to NaN"):
        fit(as_dict, x, {key: y[key] for key in keys})
    assert_finds(fit(as_dict, x, y | {"u": Y_GAP[:, 1]}), y=Y_GAP)


def test_a_gap_in_x_does_not_disturb_a_model_that_runs_along_it():
    def length(x, a):
        return a * np.cumsum(abs(np.diff(x, prepend=0)))

    assert_finds(fit(length, np.where(GAP, np.nan, T), Y_GAP[:, 0]), T, Y_GAP[:, 0])


@pytest.mark.parametrize("model", [by_name, by_place])
def test_a_dataframe_x_serves_by_name_or_by_place_and_predict_matches_its_columns(model):
    result, expected = fit(model, X_TABLE), least_squares() * DESIGN
    turned = X_TABLE.iloc[:, ::-1]
    for x in (turned, dict(turned), turned.assign(note="text")):
        np.testing.assert_allclose(result.predict(x), expected, rtol=1e-7)


def test_predict_keeps_the_order_of_the_fitted_keys():
    result = fit(lines, {"warm": T, "cold": T}, {"cold": 2 * T, "warm": T})
    curves = result.predict({"cold": T, "warm": T})
    np.testing.assert_allclose([curves["warm"], curves["cold"]], [T, 2 * T], rtol=1e-7)


def test_an_empty_experiment_counts_for_nothing_and_is_not_drawn():
    result = fit(lines, {"full": T, "empty": []}, {"empty": [], "full": Y[:, 0]})
    assert_finds(result, T, Y[:, 0])
    assert result.residuals["empty"].shape == (0,)
    top, _ = result.plot()
    plt.close(top.figure)
    np.testing.assert_array_equal(top.lines[0].get_xydata().T, [T, Y[:, 0]])


def test_a_model_may_use_x_at():
    result = fit(lambda x, a: a * x.at[0].set(9.0), T, Y[:, 0])
    assert_finds(result, np.r_[9, T[1:]], Y[:, 0])


@pytest.mark.parametrize("progress", [None, True])
def test_no_stderr_is_needed(monkeypatch, progress):
    monkeypatch.setattr(sys, "stderr", None)
    assert_finds(jf.fit(line, T, Y[:, 0], {"a": 1.0}, progress=progress), T, Y[:, 0])


@pytest.mark.parametrize(
    ("arguments", "error", "words"),
    [
        ((by_name, X_TABLE, Y_TABLE[::-1], SIGMA), ValueError, "sigma has no labels"),
        ((as_array, (X_TABLE["t"], X_TABLE["group"][::-1]), Y), ValueError, "y has no labels"),
        ((by_name, X_TABLE, Y_TABLE, {"v": 1, "w": 1}), ValueError, r"'w'\].*columns \['v', 'u'"),
        ((by_name, X_TABLE, Y_TABLE, {"v": 1, "u": [1]}), ValueError, r"sigma\['u'\] has shape"),
        ((lambda x, a: a * x.t, X_TABLE, T), TypeError, r"x\['t'\]"),
        ((lambda x, a: {0: {"v": a * x}}, T, {0: Y_TABLE}), TypeError, "dict within a dict"),
        ((line, T, np.ma.masked_all(6, [("v", float)])), TypeError, "y must be a number"),
        ((line, [], []), ValueError, "0 usable points"),
        (
            (lambda x, a: {k: a * t.max() for k, t in x.items()}, {0: T, 1: []}, {0: T, 1: []}),
            ValueError,
            r"x\[1\] is empty.*Leave that experiment out",
        ),
    ],
)
def test_a_mistake_is_named(arguments, error, words):
    with pytest.raises(error, match=words):
        fit(*arguments)


def test_predict_names_the_column_that_a_table_lacks():
    with pytest.raises(ValueError, match=r"columns \['t'\].*columns \['t', 'group'\]"):
        fit(by_name, X_TABLE).predict(X_TABLE[["t"]])


COLUMNS = X_TABLE["t"], X_TABLE["group"]
NEW_POINTS = {
    "named Series": COLUMNS[::-1],
    "a DataFrame": X_TABLE.iloc[:, ::-1],
    "a dict": {"group": GROUP, "t": T},
    "plain columns": (T, GROUP),
}


@pytest.mark.parametrize("new", NEW_POINTS.values(), ids=NEW_POINTS)
@pytest.mark.parametrize(("model", "x"), [(as_array, COLUMNS), (by_place, X_TABLE)])
def test_predict_matches_columns_by_name_whatever_holds_them(model, x, new):
    result = fit(model, x)
    np.testing.assert_allclose(result.predict(new), result.params["a"] * DESIGN)


def test_predict_takes_no_rows_for_columns():
    of_table, across = fit(by_place, X_TABLE), xr.DataArray(X_TABLE).T
    np.testing.assert_allclose(of_table.predict(across), of_table.params["a"] * DESIGN)
    with pytest.raises(ValueError, match=r"shape \(2, 6\).*2 columns"):
        of_table.predict(across.to_numpy())
    with pytest.raises(ValueError, match=r"shape \(6, 2\).*tuple of 2 columns"):
        fit().predict(X_TABLE.to_numpy())


def test_a_square_table_that_is_transposed_is_told_by_its_labels():
    x, y, sigma = (one[:2] for one in (X_TABLE, Y_TABLE, SIGMA_TABLE))
    for pair in [(y.T, sigma), (y, sigma.T), (xr.DataArray(y.T), xr.DataArray(sigma.T))]:
        assert_finds(fit(by_name, x, *pair), DESIGN[:2], Y[:2], SIGMA[:2])


DAYS = pd.date_range("2020", periods=6)


@pytest.mark.parametrize(
    "labels",
    [(DAYS, DAYS.date), (DAYS, DAYS.astype(str)), (T, T.astype(np.float32))],
    ids=["dates", "text", "float32"],
)
def test_the_same_labels_in_another_type_are_matched(labels):
    x, y = pd.Series(T, labels[0]), pd.Series(Y[:, 0], labels[1]).iloc[MIX]
    assert_finds(fit(line, x, y), T, Y[:, 0])


def test_sigmas_in_two_orders_beside_plain_arrays_draw_a_warning():
    sigma = {"v": SIGMA_TABLE["v"], "u": SIGMA_TABLE["u"].iloc[MIX]}
    with pytest.warns(jf.AccuracyWarning, match=r"sigma\['u'\].*another order"):
        fit(as_dict, y=dict(zip("vu", Y.T, strict=True)), sigma=sigma)
