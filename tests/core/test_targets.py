"""Every target, average and variance against the plain NumPy reference."""

import jax
import numpy as np
import pytest

import jaxfcf as fcf
from jaxfcf.core.method import solve
from jaxfcf.core.plan import Plan
from jaxfcf.core.regression import by_unit as regression

from . import panels
from .panels import QUADRATIC, assert_close, numbers
from .reference import Reference, Variance

BY = [None, "unit", "time"]
VARIANCES = {
    "ewc": (fcf.EWC(), Variance("ewc")),
    "hc": (fcf.HC(), Variance("hc")),
    "qs": (fcf.HAC("qs"), Variance("qs")),
    "parzen": (fcf.HAC("parzen", 7.5), Variance("parzen", 7.5)),
    "bartlett": (fcf.HAC("bartlett"), Variance("bartlett")),
    "one-sided": (fcf.HAC("qs", one_sided=True), Variance("qs", one_sided=True)),
    "andrews": (fcf.HAC("qs", "andrews"), Variance("qs", "andrews")),
    "andrews-bartlett": (fcf.HAC("bartlett", "andrews"), Variance("bartlett", "andrews")),
    "blocks": (fcf.EWC(cross_correlated=True), Variance("ewc", cross_correlated=True)),
}
GRID, MASSES = np.array([-0.5, 0.3, 1.2]), np.array([0.2, -0.4, 0.9])
WEIGHTS = np.array([3.0, 1, 0, 2, 5, 0.5, 1, 4, 1.5])


def reference(sample):
    return Reference(*sample, degree=2, rank=2)


def both(sample):
    return fcf.fit(*sample, **QUADRATIC), reference(sample)


@pytest.fixture(scope="module")
def fits():
    """A balanced panel and a ragged one. They share their compiled kernels."""
    return [both(panels.draw()), both(panels.ragged(panels.draw(1)))]


def compare(fit, plain, by, variance="ewc", target="ame", **options):
    ours, theirs = VARIANCES[variance]
    if target == "ame":
        found, form = fit.ame(by, ours, **options), plain.marginal()
    elif target == "effect":
        policy = 0.5 * np.abs(plain.d) + 0.3
        found, form = fit.effect(policy, by, ours, **options), plain.policy(policy)
    else:
        found, form = (
            fit.integral(GRID, MASSES, by, 0, ours, **options),
            plain.integral(GRID, MASSES),
        )
    assert_close(numbers(found), plain.estimate(form, by, theirs, **options))


@pytest.mark.parametrize("variance", ["ewc", "hc", "qs"])
@pytest.mark.parametrize("by", BY)
@pytest.mark.parametrize("target", ["ame", "effect", "integral"])
def test_every_target(fits, target, by, variance):
    for pair in fits:
        compare(*pair, by, variance, target)


@pytest.mark.parametrize(
    ("by", "variance"),
    [
        ("unit", "parzen"),
        ("unit", "bartlett"),
        ("unit", "andrews"),
        ("unit", "andrews-bartlett"),
        (None, "one-sided"),
        (None, "andrews"),
        ("time", "blocks"),
    ],
)
def test_variance_options(fits, by, variance):
    for pair in fits:
        compare(*pair, by, variance)


@pytest.mark.parametrize(
    ("by", "variance", "options"),
    [
        (None, "ewc", {"scope": "units"}),
        (None, "ewc", {"scope": "sample"}),
        ("unit", "hc", {"scope": "sample"}),
        ("time", "ewc", {"scope": "units", "unit_weights": WEIGHTS}),
        ("time", "andrews", {"scope": "sample"}),
        ("time", "hc", {"pooled": True}),
        (None, "ewc", {"unit_weights": WEIGHTS}),
        (None, "hc", {"unit_weights": WEIGHTS}),
        ("time", "ewc", {"unit_weights": WEIGHTS}),
        (None, "ewc", {"trim": 0.25}),
        (None, "hc", {"trim": 0.25}),
    ],
)
def test_averaging_options(fits, by, variance, options):
    for pair in fits:
        compare(*pair, by, variance, "integral", **options)


@pytest.mark.parametrize(
    ("by", "derivative", "controls", "variance"),
    [
        (None, 0, True, "ewc"),
        ("unit", 0, False, "qs"),
        ("time", 1, True, "ewc"),
        (None, 2, 1, "hc"),
    ],
)
def test_curves(fits, by, derivative, controls, variance):
    ours, theirs = VARIANCES[variance]
    for fit, plain in fits:
        found = fit.curve(GRID, by, derivative, ours, controls=bool(controls))
        forms = [plain.integral([dose], [1], derivative, controls) for dose in GRID]
        expected = np.stack([plain.estimate(form, by, theirs) for form in forms], axis=-1)
        assert_close(numbers(found), expected)


def test_predictions_residuals_and_coefficients(fits):
    for fit, plain in fits:
        outcome = np.einsum("ntp,np->nt", plain.integral([0.7], [1])[0], plain.coef)
        assert_close(fit.predict(0.7), np.where(plain.seen, outcome, np.nan))
        assert_close(fit.residuals, np.where(plain.seen, plain.residuals, np.nan))
        signs = np.sign(np.sum(plain.f * fit.factors.values, axis=0))
        coef = plain.coef * np.concatenate([signs, signs, signs, [1, 1]])
        assert_close(fit.coef, np.where(plain.usable[:, None], coef, np.nan))


def test_at_picks_units_and_dates(fits):
    fit, _ = fits[1]
    assert_close(numbers(fit.ame("time", at=[30, 0, -1])), numbers(fit.ame("time"))[:, [30, 0, -1]])
    assert_close(numbers(fit.ame("unit", at=3)), numbers(fit.ame("unit"))[:, 3])


@pytest.mark.parametrize(("by", "variance"), [(None, "ewc"), (None, "hc"), ("time", "ewc")])
def test_one_usable_unit_is_one_series(by, variance):
    sample = panels.ragged(panels.draw(2))
    alone, plain = both(panels.only(sample, 3))
    series = fcf.fit(*panels.single(sample, 3), **QUADRATIC)
    compare(alone, plain, by, variance)
    ours = VARIANCES[variance][0]
    assert_close(numbers(series.ame(by, ours)), numbers(alone.ame(by, ours)))


def test_one_usable_unit_under_jit():
    sample = panels.only(panels.draw(2), 3)
    found = jax.jit(lambda sample: fcf.fit(*sample, **QUADRATIC).ame())(sample)
    plain = reference(sample)
    assert_close(numbers(found), plain.estimate(plain.marginal(), "unit", Variance("ewc"))[:, 3])


def test_a_weight_of_zero_is_the_same_as_leaving_the_unit_out(fits):
    fit, plain = fits[1]
    weights = np.isin(np.arange(panels.UNITS), [0, panels.EMPTY_UNIT]) * 2.0
    expected = plain.estimate(plain.marginal(), "unit", Variance("ewc"))[:, 0]
    assert_close(numbers(fit.ame(unit_weights=weights)), expected)
    assert_close(numbers(jax.jit(lambda w: fit.ame(unit_weights=w))(weights)), expected)
    compare(fit, plain, "time", unit_weights=weights)


def test_a_date_with_one_unit_has_no_spread_to_measure(fits):
    estimate = fits[1][0].ame("time")
    assert np.isfinite(estimate.value[panels.LONELY_DATE])
    assert np.isnan(estimate.se[panels.LONELY_DATE])
    assert np.isnan(estimate.value[panels.EMPTY_DATE])


def test_long_series_take_the_fft():
    sample = panels.draw(3, units=2, periods=300, series=10)
    sample.y[0, 100:120] = np.nan
    pair = both(sample)
    compare(*pair, "unit", "qs")
    compare(*pair, "time", "qs", scope="units")


def test_instruments_reach_every_average():
    sample = panels.ragged(panels.draw(4))
    noise = np.random.default_rng(4).normal(size=(*sample.d.shape, 2))
    pair = both(sample._replace(instrument=sample.d[..., None] + 0.1 * noise))
    compare(*pair, None, "ewc", "effect")
    compare(*pair, "unit", "hc", "integral")
    compare(*pair, "time", "ewc", scope="units")


def test_the_jackknife_combines_the_fits_on_two_halves():
    sample = panels.ragged(panels.draw(5))
    fit = fcf.fit(*sample, **QUADRATIC, correction="jackknife")
    odd = np.array([bin(series).count("1") % 2 for series in range(panels.SERIES)], bool)
    whole, *halves = (
        reference(sample._replace(x=sample.x[:, s])) for s in (slice(None), odd, ~odd)
    )
    expected, first, second = (
        plain.estimate(plain.marginal(), "time", Variance("ewc")) for plain in (whole, *halves)
    )
    expected[0] = 2 * expected[0] - (first[0] + second[0]) / 2
    assert_close(numbers(fit.ame("time")), expected)
    change = fit.predict(fit.dose + 1) - fit.predict(fit.dose)
    assert_close(np.nanmean(change[0]), fit.effect(fit.dose + 1, "unit").value[0])


def test_units_in_chunks_and_the_balanced_shortcut(fits, monkeypatch):
    _, plain = fits[0]
    monkeypatch.setattr(regression, "CHUNK_ENTRIES", 4 * 8 * panels.PERIODS)  # 4 + 4 + 1 units
    plan = Plan(2, complete=True, balanced=True)
    estimator = fcf.Estimator(QUADRATIC["basis"], QUADRATIC["factors"])
    model, _ = jax.jit(lambda sample: solve(sample, estimator, plan))(panels.draw())
    compare(fcf.Fit(model, (), True), plain, None)
