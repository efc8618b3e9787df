import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxfcf as fcf

from .sample import (
    UNITS,
    YEARS,
    N,
    T,
    assert_matches,
    fit,
    leading_factors,
    macro,
    predictions,
    slopes,
)

COLUMNS = ["estimate", "std_error", "df", "p_value", "conf_low", "conf_high"]


def fit_and_warning(data, **changes):
    with pytest.warns(fcf.JaxfcfWarning) as caught:
        result = fit(data, **changes)
    assert len(caught) == 1
    assert caught[0].filename.endswith("sample.py")
    return result, str(caught[0].message)


@pytest.mark.parametrize(("by", "keys"), [(None, []), ("unit", ["place"]), ("time", ["year"])])
def test_effects_match_least_squares(result, data, by, keys):
    frame = result.ame(by)
    assert list(frame) == keys + COLUMNS
    assert_matches(frame, slopes(data), by)


def test_float64_does_not_depend_on_the_callers_setting(result, data):
    with jax.enable_x64(False):
        other = fit(data)
        frames = other.ame("time"), other.curve(), other.effect("d + 1"), other.predict(1.0)
        assert not jax.config.read("jax_enable_x64")
    expected = result.ame("time"), result.curve(), result.effect("d + 1"), result.predict(1.0)
    for frame, reference in zip(frames, expected, strict=True):
        pd.testing.assert_frame_equal(frame, reference, check_exact=True)


def test_row_order_and_dates_as_text_change_nothing(result, data):
    shuffled = data.sample(frac=1, random_state=0).astype({"year": str})
    pd.testing.assert_frame_equal(fit(shuffled).ame("time"), result.ame("time"), check_exact=True)


def test_rescaling_the_treatment_rescales_the_effect(result, data):
    scaled = fit(data, treatment="d * 1e6")
    assert scaled.units_used == N
    columns = ["estimate", "std_error"]
    np.testing.assert_allclose(scaled.ame()[columns] * 1e6, result.ame()[columns], rtol=1e-9)


def test_units_and_dates_are_left_out_by_name(data):
    data.loc[data["place"] == "NA", "d"] = 2.0
    data.loc[(data["place"] == "$x") | (data["year"] == 1990), "y"] = np.nan
    data.loc[(data["place"] == "v|w") & (data["year"] > 1985), "c"] = np.nan
    result, warning = fit_and_warning(data, auxiliary=macro().assign(flat=1.0))

    reasons = result.left_out.set_index(["kind", "label"])["reason"].to_dict()
    assert reasons.pop(("unit", "v|w")).startswith("it has no more dates than regressors")
    assert reasons == {
        ("unit", "$x"): f"{fcf.Status.NO_DATA.reason} ('y' is always missing)",
        ("unit", "NA"): "its treatment is constant",
        ("date", 1990): "'y' is missing",
        ("series", "flat"): "constant",
    }
    for name in ("'NA'", "'$x'", "'v|w'", "'1990'", "'flat'", "its treatment is constant"):
        assert name in warning
    assert result.units_used == N - 3
    others = slopes(data[~data["place"].isin(["NA", "$x", "v|w"])])
    for by in (None, "unit", "time"):
        assert_matches(result.ame(by), others, by)


def test_no_usable_unit_is_an_error_that_says_why(data):
    with pytest.raises(fcf.InputError, match=r"No unit is usable.*'=1\+1'.*treatment is constant"):
        fit(data.assign(d=1.0))


def test_default_auxiliary_series_are_the_controls(data):
    x = data.pivot(index="year", columns="place", values=["c", "e"]).to_numpy()
    assert_matches(fit(data, auxiliary=None).ame(), slopes(data, factors=leading_factors(x)))


@pytest.mark.parametrize("repeat", ["c", "-3 * c", "2 * c + 1"])
def test_a_repeated_control_changes_neither_factors_nor_effect(data, repeat):
    plain = fit(data, auxiliary=None)
    repeated = fit(data, auxiliary=None, controls=["c", repeat, "e"])
    np.testing.assert_allclose(repeated.ame(), plain.ame(), rtol=1e-8)
    assert any("repeats 'c'" in note for note in repeated.notes)


def test_a_control_that_is_zero_in_a_unit_is_dropped_there(result, data):
    data["extra"] = np.where(data["place"] == "NA", 0, data["s"])
    effects = fit(data, controls=["c", "e", "extra"]).ame("unit").set_index("place")
    expected = result.ame("unit").set_index("place")
    np.testing.assert_allclose(effects.loc["NA"], expected.loc["NA"], rtol=1e-8)


def test_horizons_and_lags_count_dates_within_a_unit(data):
    result = fit(data, controls=["c"], lags={"y": 1}, horizons=[0, 2])
    by_place = data.groupby("place")["y"]
    for horizon in (0, 2):
        shifted = data.assign(e=by_place.shift(1), y=by_place.shift(-horizon))
        assert_matches(result.ame("time").query(f"horizon == {horizon}"), slopes(shifted), "time")
    left_out = result.left_out[["horizon", "label"]].to_numpy().tolist()
    assert left_out == [[0, 1981], [2, 1981], [2, 2009], [2, 2010]]


def test_a_warning_that_holds_at_one_horizon_names_it(data):
    data.loc[(data["place"] == "NA") & (data["year"] > 1990), "y"] = np.nan
    _, warning = fit_and_warning(data, horizons=[0, 2])
    assert warning.startswith("At horizon 2: Left out 1 of 8 units, 'NA'")


def test_weak_and_constant_instruments_are_named(data):
    data["z"] = data["d"] + 0.05 * data["s"].to_numpy()[::-1]
    data.loc[data["place"] == "_u", "z"] = np.cos(np.arange(T) ** 2)
    data.loc[data["place"] == "NA", "z"] = 1.0
    result, warning = fit_and_warning(data, instrument="z")
    assert "'NA': its instrument is constant" in warning
    assert "in 1 of 7 units: '_u'" in warning
    assert result.first_stage().query("weak")["place"].tolist() == ["_u"]


def test_a_basis_that_is_not_finite_names_the_unit(data):
    data["d"] = np.where(data["place"] == "_u", data["d"] - 20, data["d"] + 20)
    with pytest.raises(fcf.InputError, match=r"basis is not finite.* of '_u',"):
        fit(data, basis=fcf.Basis(lambda dose: jnp.stack([jnp.log(dose), dose])))


def test_averages_are_taken_of_each_auxiliary_variable(data):
    result = fit(data, auxiliary=["s", "size"], factors=fcf.CrossSectionAverages())
    factors = data.groupby("year")[["s", "size"]].mean()
    assert_matches(result.ame(), slopes(data, factors=factors))


def test_observed_factors_are_columns_common_to_all_units(data):
    data = data.join(macro(), on="year")
    result = fit(data, auxiliary=["x0", "x1"], factors=fcf.Observed())
    assert result.rank == 2
    assert_matches(result.ame(), slopes(data, factors=macro()[["x0", "x1"]]))
    with pytest.raises(fcf.InputError, match="'c' differs between units"):
        fit(data, auxiliary=["x0", "c"], factors=fcf.Observed())


def test_the_jackknife_at_each_horizon_combines_the_halves(data):
    result = fit(data, horizons=[0, 1], correction="jackknife")
    ahead = data.assign(y=data.groupby("place")["y"].shift(-1))
    halves = [macro().iloc[:, list(half)] for half in fcf.PCA().halves(2 * N)]
    parts = [slopes(ahead, factors=leading_factors(half)) for half in halves]
    assert_matches(result.ame().query("horizon == 1"), 2 * slopes(ahead) - sum(parts) / 2)


def test_the_lasso_says_that_the_order_of_a_category_matters(data):
    data["kind"] = np.resize(["low", "middle", "high"], len(data))
    result = fit(data, controls=["c", "kind"], selection=fcf.Lasso())
    assert "depends on which level comes first" in " ".join(result.summary().split())


def test_the_lasso_keeps_the_intercept(data):
    plain, raised = (fit(data, outcome=y, selection=fcf.Lasso()) for y in ("y", "y + 1000"))
    np.testing.assert_allclose(raised.ame(), plain.ame(), rtol=1e-7)


def test_the_degree_can_be_chosen(data):
    result = fit(data, basis="auto", auxiliary=leading_factors(macro()).rename_axis("year"))
    assert result.specification["Basis"] == "polynomial of degree 2"
    assert "chosen from the data" in result.notes[-1]


def test_one_series_needs_no_unit(data):
    rows = data[data["place"] == "NA"]
    result = fit(rows.drop(columns="place"), unit=None)
    assert_matches(result.ame(), slopes(rows))
    assert np.isfinite(result.ame()["std_error"]).all()
    np.testing.assert_allclose(result.predict(1.0)["prediction"], predictions(rows, 1.0))


def test_series_that_dominate_by_scale_are_named(data):
    _, warning = fit_and_warning(data, auxiliary=macro().assign(x3=macro()["x3"] * 1000))
    assert "'x3'" in warning
    assert "--standardize" in warning


def test_centred_series_are_warned_of_in_the_words_of_tables(data):
    _, warning = fit_and_warning(data, auxiliary=macro() - macro().mean())
    assert warning.startswith("The auxiliary panel is centred")
    assert "(--constant)" in warning


def test_a_control_made_from_the_treatment_is_warned_of(data):
    _, warning = fit_and_warning(data, controls=["lag(d)", "d * c"])
    assert "made from the treatment: 'd * c'." in warning


def test_labels_survive_a_column_named_like_a_result(data):
    frame = fit(data.rename(columns={"place": "estimate"}), unit="estimate").ame("unit")
    assert frame["estimate_label"].tolist() == UNITS
    assert frame["estimate"].dtype == np.float64


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"level": 95}, "level must be a number between 0 and 1"),
        ({"variance": "hc"}, "variance must be a setting such as EWC"),
        ({"basis": 2}, "basis must be a setting such as Polynomial"),
        ({"factors": 2}, "factors must be a setting such as PCA"),
        ({"intercept": "no"}, "intercept must be True or False"),
        ({"factors": fcf.PCA(rank=20)}, "The auxiliary panel has 30 dates and 16 series"),
        ({"lags": {"y": len(YEARS) // 2}}, r"Lasso\(\) \(--lasso\)"),
        ({"lags": {"y": len(YEARS) - 1}}, "because of the dates"),
        ({"basis": "auto", "selection": fcf.Lasso()}, "degree cannot be chosen"),
    ],
)
def test_bad_settings_are_refused(data, changes, message):
    with pytest.raises(fcf.InputError, match=message):
        fit(data, **changes)
