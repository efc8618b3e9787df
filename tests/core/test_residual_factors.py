"""Bai's least squares and the half-panel jackknife, against plain NumPy and published values."""

import jax
import numpy as np
import pandas as pd
import pytest

import jaxfcf as fcf
from jaxfcf.core.augment import DoseFactors, ResidualFactors
from jaxfcf.core.inference import regression_error
from jaxfcf.core.inference.targets import Marginal
from jaxfcf.core.regression import interactive

N, T = 24, 20
PLAIN = {"factors": fcf.PCA(0, constant=True), "augment": False}

pytestmark = pytest.mark.filterwarnings("ignore::jaxfcf.JaxfcfWarning")


def panel(ragged=False):
    random = np.random.default_rng(0)
    shock = random.normal(size=(N, 2)) @ random.normal(size=(2, T))
    d = shock + random.normal(size=(N, T))
    y = d + 2 * shock + random.normal(size=T) + 0.5 * random.normal(size=(N, T))
    if ragged:
        y[(random.uniform(size=(N, T)) < 0.05) | (np.arange(T) < np.arange(N)[:, None] % 4)] = (
            np.nan
        )
    return y, d, random.uniform(0.5, 2, (N, T))


def alternating(y, d, weights, by_unit):
    """Least squares in the slopes and loadings, and in the slopes and factors, in turn."""
    unit, date = np.nonzero(~np.isnan(y))
    units, dates, root = np.eye(N)[unit], np.eye(T)[date], np.sqrt(weights[unit, date])
    dose = d[unit, date, None] * (units if by_unit else 1)
    found = np.linalg.svd(np.nan_to_num(y - d - np.nanmean(y - d, axis=0)))[2][:2].T
    for turn in range(60):
        dummies, known = (dates, found[unit]) if turn % 2 else (units, found[date])
        products = (dummies[:, :, None] * known[:, None]).reshape(len(unit), -1)
        w = np.hstack([dose, units, dates, products]) * root[:, None]
        gram = w.T @ w
        coef = np.linalg.solve(gram + 1e-10 * np.eye(len(gram)), w.T @ (root * y[unit, date]))
        found = coef[-products.shape[1] :].reshape(-1, 2)
    return coef[: dose.shape[1]].mean()


@pytest.mark.parametrize("slopes", ["common", "unit"])
def test_a_ragged_weighted_fit_is_the_least_squares_one(slopes):
    y, d, weights = panel(ragged=True)
    model = {"absorb": ["time"], "weights": weights, "slopes": slopes}
    fit = fcf.fit(y, d, augment=ResidualFactors(2), **model)
    assert fit.ame().value == pytest.approx(alternating(y, d, weights, slopes == "unit"), abs=1e-4)


def test_bais_published_estimates_of_the_demand_for_cigarettes(data_dir):
    wide = pd.read_csv(data_dir / "cigar.csv").pivot(index="state", columns="year")
    y, d = (wide[name].to_numpy(float) for name in ("sales", "price"))
    for absorb, published in ((None, -0.425389), (["time"], -0.524157)):
        fit = fcf.fit(y, d, augment=ResidualFactors(2), slopes="common", absorb=absorb)
        assert fit.ame().value == pytest.approx(published, abs=1e-5)


def test_the_rule_finds_the_rank_and_the_scores_have_the_loadings_taken_out():
    y, d, _ = panel()
    fit = fcf.fit(y, d, augment=ResidualFactors(), slopes="common", absorb=["time"])
    assert (fit.model.extras_used == 2).all()
    y, d = (a - a.mean(0) - a.mean(1)[:, None] + a.mean() for a in (y, d))
    left, sizes, right = np.linalg.svd(y - float(fit.ame().value) * d, full_matrices=False)
    effective = left[:, 2:] @ left[:, 2:].T + np.eye(N) - left @ left.T
    effective = effective @ d @ right[2:].T @ right[2:]
    residuals = left[:, 2:] * sizes[2:] @ right[2:]
    scores = np.sum(effective * residuals, axis=1) / np.sum(effective**2)
    baseline = fcf.Baseline("interactive")(fcf.Sample(y, d, None))
    assert baseline.value == pytest.approx(float(fit.ame().value), abs=1e-6)
    assert baseline.se == pytest.approx(np.sqrt(N / (N - 3) * scores @ scores), rel=1e-4)


def test_a_search_that_is_cut_short_is_a_status(monkeypatch):
    monkeypatch.setattr(interactive, "MOST_STEPS", 1)
    y, d, _ = panel()
    with pytest.raises(fcf.InputError, match="did not converge"):
        fcf.fit(y[:9], d[:9], augment=ResidualFactors(1), slopes="common")


def test_the_gradient_goes_through_the_factors():
    y, d, direction = (each[:10, :8] for each in panel())

    def effect(step):
        fit = fcf.fit(y + step * direction, d, augment=ResidualFactors(2), slopes="common")
        return fit.ame().value

    slope = float(effect(0.003) - effect(-0.003)) / 0.006
    assert float(jax.grad(effect)(0.0)) == pytest.approx(slope, rel=2e-3)


def halves_of(y):
    seen = ~np.isnan(y)
    early = 2 * seen.cumsum(axis=1) <= seen.sum(axis=1, keepdims=True)
    return np.where(early, y, np.nan), np.where(early, np.nan, y)


@pytest.mark.parametrize(("slopes", "absorb"), [("unit", None), ("common", ["time"])])
def test_the_jackknife_is_three_fits_and_its_weights_are_theirs(slopes, absorb):
    y, d, weights = panel(ragged=True)
    late = np.broadcast_to(np.arange(T) >= T - 3, y.shape)  # the early half has no coefficient
    model = PLAIN | {"slopes": slopes, "absorb": absorb, "weights": weights}
    model["controls"] = np.stack([weights, late * d**2], axis=2)
    fit = fcf.fit(y, d, **model, correction="halves")
    parts = [fcf.fit(each, d, **model) for each in (y, *halves_of(y))]
    for ask in (lambda each: each.ame().value, lambda each: each.coefficient(0).value):
        assert ask(fit) == pytest.approx(np.dot([2, -0.5, -0.5], list(map(ask, parts))))
    np.testing.assert_allclose(fit.predict(d) + fit.residuals, y)
    vectors = Marginal().own_vectors(fit.model)
    cells = regression_error.outcome_weights(fit.model, vectors, fit.model.date_weights / N)
    assert np.nansum(cells * y) == pytest.approx(fit.ame().value)


def test_a_unit_whose_half_shows_no_effect_is_left_out():
    y, d, _ = panel()
    d[0, : T // 2] = 0
    status = fcf.fit(y, d, **PLAIN, correction="halves").status
    assert status.tolist() == [fcf.Status.HALVES_UNUSABLE] + [fcf.Status.OK] * (N - 1)


def test_the_doses_factors_can_be_counted_by_hand_or_by_rule():
    y, d, x = panel()
    usual = fcf.fit(y, d, x.T, augment=True)
    same = fcf.fit(y, d, x.T, augment=DoseFactors(int(usual.model.extras_used[0])))
    assert same.ame().value == pytest.approx(usual.ame().value)
    assert (fcf.fit(y, d, x.T, augment=DoseFactors()).model.extras_used == 2).all()


def test_bad_settings_are_refused():
    y, d, z = panel()
    for call, message in (
        (lambda: ResidualFactors(-1), "rank"),
        (lambda: fcf.fit(y, d, augment=ResidualFactors), "augment must be"),
        (lambda: fcf.fit(y, d, augment=ResidualFactors(T)), "no room"),
        (lambda: fcf.fit(y, d, instrument=z, augment=ResidualFactors(1)), "neither instruments"),
    ):
        with pytest.raises(fcf.InputError, match=message):
            call()
