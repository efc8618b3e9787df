"""The default's check of itself, and the estimators beside it."""

import warnings

import jax
import numpy as np
import pandas as pd
import pytest

import jaxfcf as fcf

from ..core.panels import confounded
from .test_real_panels import CIGAR

ROLES = {"outcome": "y", "treatment": "d", "unit": "id", "time": "year"}


def table(**changes):
    y, d, _, controls, _ = confounded()
    columns = {"y": y, "d": d, "c": controls[..., 1]} | changes
    rows = pd.MultiIndex.from_product(map(range, y.shape), names=["id", "year"])
    return pd.DataFrame({name: each.ravel() for name, each in columns.items()}, rows).reset_index()


def quietly(data, **settings):
    with warnings.catch_warnings(action="ignore", category=fcf.JaxfcfWarning):
        return fcf.estimate(data, **ROLES | {"controls": ["c"]} | settings)


def test_a_disagreement_gives_both_estimates_the_cause_and_the_option():
    with pytest.warns(fcf.JaxfcfWarning, match="disagrees") as caught:
        result = fcf.estimate(table(), **ROLES, controls=["c"])
    message = str(caught[0].message)
    for each in (result, quietly(table(), augment=True)):
        assert f"{each.ame()['estimate'].item():.3g} [" in message
    assert "cannot express a constant effect" in message
    assert "augment=True (--augment)" in message
    advice = result.diagnostics().set_index("check")["advice"]
    assert "disagrees" in advice["augmented fit"]
    assert not advice.str.contains("Nothing to do").any()


def test_the_check_changes_no_number_and_can_be_turned_off():
    unchecked = fcf.estimate(table(), **ROLES, controls=["c"], augment=False)
    assert unchecked.warnings == ()
    pd.testing.assert_frame_equal(unchecked.ame(), quietly(table()).ame())
    assert not unchecked.diagnostics()["advice"].str.contains("Nothing to do").any()


def test_a_shock_that_misses_the_controls_is_named():
    result = quietly(table(), factors=fcf.PCA(standardize=True))
    assert "shocks move the treatment and the outcome" in " ".join(result.warnings)


def test_it_cannot_tell_with_a_shift_share_dose():
    y, d, *_ = confounded()
    dose = np.random.default_rng(0).uniform(size=(len(y), 2)) @ d[:2]
    said = " ".join(quietly(table(d=dose)).warnings)
    assert "cannot tell" in said
    assert "shift-share" in said
    assert "disagrees" not in said


def test_it_is_silent_in_the_papers_own_design():
    (y, d, _, controls, _), _ = fcf.PaperDesign(32, 40)(jax.random.key(0))
    data = table(**{k: np.asarray(v) for k, v in {"y": y, "d": d, "c": controls[..., 0]}.items()})
    data["e"] = np.ravel(controls[..., 1])
    assert fcf.estimate(data, **ROLES, controls=["c", "e"]).warnings == ()


def test_an_outcome_and_a_treatment_are_enough():
    result = quietly(table(), controls=())
    assert "so this is the augmented one" in " ".join(result.notes)
    assert result.baselines().set_index("estimator")["note"]["paper"].count("there is none")
    with pytest.raises(fcf.InputError, match="augment"):
        quietly(table(), controls=(), augment=False)


def test_the_base_of_the_price_index_moves_the_papers_estimate_alone(data_dir):
    data = pd.read_csv(data_dir / "cigar.csv")
    rebased = data.assign(cpi=data["cpi"] / 100)
    assert "augment=True" in " ".join(quietly(rebased, **CIGAR).warnings)
    first, second = (quietly(each, **CIGAR, augment=True) for each in (data, rebased))
    pd.testing.assert_frame_equal(first.ame("time"), second.ame("time"), rtol=1e-8)
    said = " ".join(first.warnings)
    assert "absorb nearly all" in said
    assert "trend or look integrated" in said


def test_baselines_are_on_the_results_cells_and_go_into_tables_and_plots():
    y, d, *_ = confounded()
    y[0, 2:] = np.nan  # too short for the result, and long enough for two-way fixed effects
    result = quietly(table(y=y), augment=True)
    rows = result.baselines().set_index("estimator")
    assert rows["units"].tolist() == [len(y) - 1] * 7
    assert rows["estimate"]["augmented"] == result.ame()["estimate"].item()
    assert rows["estimate"]["paper"] == pytest.approx(quietly(table(y=y)).ame()["estimate"].item())
    y[0] = np.nan
    two_way = fcf.Baseline("two_way")(fcf.Sample(y, d, None, confounded().controls))
    assert rows["estimate"]["two_way"] == pytest.approx(float(two_way.value))

    text = fcf.compare(result, baselines=True)
    assert f"{rows['estimate']['cce_pooled']:.3f}" in text.split("CCE pooled")[1].split("\n")[0]
    points = result.plot("baselines").axes[0].collections[1].get_offsets()
    np.testing.assert_allclose(points[:, 0], rows["estimate"])


def test_a_baseline_that_does_not_apply_is_missing_with_the_reason():
    short = quietly(table().query("year < 5"), augment=True, slopes="common").baselines()
    missing = short[short["estimate"].isna()].set_index("estimator")["note"]
    assert "no more dates than regressors" in missing["cce_mean_group"]
    assert "two_way" not in missing
