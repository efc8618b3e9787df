"""The neighbouring specifications, the test by date, and the doses that switch on."""

import re
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import jaxfcf as fcf
from jaxfcf.checks.assumptions import switches_on
from jaxfcf.checks.movement import missed_movement
from jaxfcf.notices import collected, warn

N, T = 60, 40
ROLES = {"outcome": "y", "treatment": "d", "unit": "id", "time": "t", "controls": ["c"]}


def table(flaw=None):
    """One shock moves the control, the dose and the outcome. The effect is 1, but for a flaw."""
    random = np.random.default_rng(0)
    shock, other = random.normal(size=(2, N, 1)) * random.normal(size=(2, 1, T))
    c, own, u = random.normal(size=(3, N, T))
    d, effect = shock + own, 1
    if flaw == "feedback":
        for t in range(1, T):
            d[:, t] += 0.6 * (d - shock)[:, t - 1] + u[:, t - 1]
    elif flaw == "weak shock":
        d, u = d + 0.2 * other, 0.3 * u + 2 * other
    elif flaw == "unequal":
        effect = 1 + np.arange(N)[:, None] % 2
        d = shock + effect * own
    elif flaw == "moving":
        effect = 1 + 0.5 * random.normal(size=T)
    elif flaw == "curved":
        d = np.exp(d / 2)
        effect = 3 / np.sqrt(d)
    elif flaw == "staggered":
        since = np.arange(T) - np.arange(5, N + 5)[:, None] * 0.7
        d, effect = 1.0 * (since >= 0), np.clip(since / 4, 0, 3)
    columns = {"y": effect * d + shock + u, "d": d, "c": 2 * shock + c}
    rows = pd.MultiIndex.from_product([range(N), range(T)], names=["id", "t"])
    return pd.DataFrame({name: v.ravel() for name, v in columns.items()}, rows).reset_index()


def fit(data, **settings):
    with collected():
        return fcf.estimate(data, **ROLES | {"augment": True} | settings)


def test_a_sound_fit_has_no_warning_and_its_neighbours_are_the_refits():
    result = fit(table())
    assert result.warnings == ()
    rows = result.robustness().set_index("neighbour")
    assert not rows["moves"].any()
    for name, settings in (
        ("half-panel jackknife", {"correction": "halves"}),
        ("one more power of the dose", {"basis": fcf.Polynomial(2)}),
        ("more factors from the doses", {"augment": fcf.DoseFactors(11)}),
    ):
        refit = fit(table(), robustness=False, **settings).ame()["estimate"].item()
        assert rows["estimate"][name] == pytest.approx(refit, abs=1e-8)
    assert rows["option"]["more factors from the doses"] == "augment=DoseFactors(11)"  # (40 − 5)/3
    short = fit(table().query("t < 25")).robustness().set_index("neighbour")
    assert short["option"]["more factors from the doses"].startswith("absorb=")
    points = result.plot("robustness").axes[0].collections[1].get_offsets()
    np.testing.assert_allclose(points[:, 0], rows["estimate"])
    pyplot.close("all")


def test_the_neighbour_of_common_slopes_is_the_refit_by_unit():
    rows = fit(table("unequal"), slopes="common").robustness().set_index("neighbour")
    refit = fit(table("unequal"), robustness=False).ame()["estimate"].item()
    assert rows["estimate"]["unit slopes"] == pytest.approx(refit, abs=1e-8)


def test_instruments_that_are_weak_by_unit_are_sent_to_common_slopes_which_find_the_effect():
    data = table()
    z, endogenous = np.random.default_rng(1).normal(size=(2, len(data)))
    added = 0.4 * z + endogenous
    data = data.assign(z=z, d=data["d"] + added, y=data["y"] + added + 2 * endogenous)
    said = " ".join(fit(data, instrument="z").warnings)
    assert re.search('instruments are weak in.*slopes="common"', said)
    assert "trim" not in said
    pooled = fit(data, instrument="z", slopes="common")
    assert "weak" not in " ".join(pooled.warnings)
    # Least squares is off by Cov(d, 2e)/Var(d) = 2/2.16, so four errors must be less than that.
    estimate, error = pooled.ame()[["estimate", "std_error"]].iloc[0]
    assert abs(estimate - 1) < 4 * error < 0.9


def test_a_shift_share_dose_is_sent_to_a_fit_without_factors_which_finds_the_effect():
    random = np.random.default_rng(1)
    d = (random.uniform(size=(N, 2)) @ random.normal(size=(2, T))).ravel()
    data = table().assign(d=d, y=lambda rows: d + rows["t"] + random.normal(size=N * T))
    with pytest.raises(fcf.InputError, match=r"shift-share.*PCA\(0, constant=True\)"):
        fit(data)
    model = {"factors": fcf.PCA(0, constant=True), "slopes": "common", "absorb": ["t"]}
    result = fit(data, augment=None, **model)
    assert "shift-share" not in " ".join(result.warnings)
    estimate, error = result.ame()[["estimate", "std_error"]].iloc[0]
    assert abs(estimate - 1) < 4 * error < 0.5


def test_with_weights_and_absorbed_dates_the_neighbours_start_from_the_fit():
    data = table().assign(w=lambda rows: 1 + rows["id"] % 3).drop(index=range(7))
    model = {"factors": fcf.PCA(0, constant=True), "augment": False, "slopes": "common"}
    model |= {"weights": "w", "absorb": ["t"]}
    row = fit(data, **model).robustness().iloc[0]
    refit = fit(data, **model, correction="halves").ame()["estimate"].item()
    assert row["estimate"] == pytest.approx(refit, abs=row["std_error"] / 2)


@pytest.mark.parametrize(
    ("flaw", "slopes", "option"),
    [
        ("feedback", "unit", 'augment=ResidualFactors(), correction="halves"'),
        ("weak shock", "unit", "augment=ResidualFactors()"),
        ("curved", "unit", "basis=Polynomial(2)"),
        ("unequal", "common", 'slopes="unit"'),
    ],
)
def test_a_flaw_is_named_first_with_the_neighbours_estimate_and_the_option(flaw, slopes, option):
    result = fit(table(flaw), slopes=slopes)
    row = result.robustness().set_index("option").loc[option]
    assert row["moves"]
    assert "robustness" in result.warnings[0]
    assert f"but {row['estimate']:.3g} with" in result.warnings[0]
    assert f"Use {option} (" in result.warnings[0]
    assert "robustness" not in " ".join(result.warnings[1:])


@pytest.mark.parametrize(
    "settings",
    [
        {"instrument": "s", "slopes": "common"},
        {"selection": fcf.Lasso(), "lags": {"y": 1}},
        {"treatment": ["d", "s"], "modifiers": ["z"], "horizons": [0, 1], "augment": None},
        {"unit": None},
    ],
)
def test_the_checks_serve_every_kind_of_model(settings):
    data = table().query("id < 1" if "unit" in settings else "id < 9")
    s, z = np.random.default_rng(1).normal(size=(2, len(data)))
    rows = fit(data.assign(s=s + data["d"], z=z), **settings).robustness()
    assert rows["std_error"].gt(0).any()
    assert ("treatment" in rows) == ("treatment" in settings)


def test_the_remedy_for_feedback_finds_the_effect_and_the_checks_can_be_turned_off():
    unchecked = fit(table("feedback"), robustness=False)
    assert unchecked.warnings == ()
    assert unchecked.ame()["conf_high"].item() < 1
    assert unchecked.robustness()["moves"].any()
    mended = fit(table("feedback"), augment=fcf.ResidualFactors(), correction="halves")
    assert mended.ame()["conf_low"].item() < 1 < mended.ame()["conf_high"].item()


def test_a_movement_that_the_factors_miss_is_measured_and_told_by_date():
    result = fit(table("moving"))
    with pytest.warns(fcf.JaxfcfWarning, match="moves over the dates") as caught:
        result.ame("time")
    assert str(caught[0].message) in result.warnings
    assert 0.25 < float(re.search(r"about ([\d.]+)", str(caught[0].message))[1]) < 0.6


def test_the_test_by_date_has_its_size():
    """At most 5% of 400, plus three standard deviations, and at least as many less."""
    samples = np.random.default_rng(0).normal(size=(400, 2, 30, 20))
    rejections = sum(missed_movement(*each).pvalue < 0.05 for each in samples)
    assert 7 <= rejections <= 33


def test_a_dose_that_switches_on_is_sent_to_the_event_study():
    result = fit(table("staggered"))
    assert re.search("wrong tool.*event study.*ResidualFactors", result.warnings[0])
    on = np.arange(12) >= np.array([[4], [6], [99]])
    varied, seen = np.arange(1, 13) * np.ones((3, 1)), np.ones((3, 12), bool)
    assert switches_on(on * varied, seen)
    assert not switches_on(varied, seen)
    assert not switches_on(1.0 * (on & (varied < 9)), seen)


def test_a_unit_with_next_to_no_dose_of_its_own_reaches_no_average():
    data = table()
    d, c = (data[name].to_numpy().reshape(N, T).copy() for name in "dc")
    d[0] = c[0] + 1e-3 * d[0]
    result = fit(data.assign(d=d.ravel()))
    assert result.left_out["label"].tolist() == [0]
    assert "absorb nearly all" in result.left_out["reason"].item()
    assert result.ame()["conf_low"].item() < 1 < result.ame()["conf_high"].item() < 1.2


def test_divorce_laws_get_the_warning_and_a_baseline_with_all_states(data_dir):
    roles = {"outcome": "divorce_rate", "treatment": "unilateral", "unit": "state", "time": "year"}
    with collected():
        result = fcf.estimate(data_dir / "divorce.csv", **roles, augment=True)
        assert abs(result.effect(0, where="unilateral == 1")["estimate"].item()) < 4  # the rate
    assert "wrong tool" in result.warnings[0]
    assert "no unit has a slope of its own" in result.warnings[-1]
    assert result.baselines()["estimate"][0] == pytest.approx(-0.492635, abs=1e-6)


def test_a_thread_collects_only_its_own_concerns():
    with collected() as own, ThreadPoolExecutor(1) as pool:
        with pytest.warns(fcf.JaxfcfWarning, match="theirs"):
            pool.submit(warn, "theirs").result()
        warn("ours")
    assert own == ["ours"]


def test_the_package_never_touches_the_filters_of_the_process():
    calls = re.compile(r"\b(catch_warnings|simplefilter|filterwarnings|resetwarnings)\(")
    sources = Path(fcf.__file__).parent.rglob("*.py")
    assert [path.name for path in sources if calls.search(path.read_text())] == []
