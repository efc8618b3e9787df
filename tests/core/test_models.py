"""Several treatments, modifiers, absorbed effects and weights, against dense dummies."""

import dataclasses
import pickle

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxfcf as fcf

UNITS, PERIODS = 12, 26
REGIONS = np.arange(UNITS)[:, None] % 2 * PERIODS + np.arange(PERIODS)
NO_FACTORS = {"factors": fcf.PCA(0, constant=True), "augment": False}
OBSERVED = {"factors": fcf.Observed(constant=True), "augment": False}


def panel(seed=0):
    """A ragged, weighted panel with two treatments, a modifier, a factor and regional shocks."""
    random = np.random.default_rng(seed)
    f, shocks = random.normal(size=(PERIODS, 1)), random.normal(size=2 * PERIODS)[REGIONS]
    z, c, u = random.normal(size=(3, UNITS, PERIODS))
    d = random.normal(size=(UNITS, PERIODS, 2)) + 0.5 * shocks[:, :, None]
    y = d[..., 0] * (1 + 0.5 * z) - d[..., 1] * f.T + c + shocks + u
    y[random.uniform(size=y.shape) < 0.08] = np.nan
    weights = random.uniform(0.5, 3, size=y.shape)
    more = {"modifiers": z, "absorb": [REGIONS, "trend(1)"], "weights": weights}
    return fcf.Sample(y, d, f, c[..., None], **more)


class Dummies:
    """The same model by one dense weighted regression, in which every target is a vector."""

    def __init__(self, sample, common):
        self.sample, self.common, self.seen = sample, common, ~np.isnan(sample.y)
        self.design = self.columns(sample.d, sample.modifiers)[self.seen]
        scale = np.sqrt(sample.weights[self.seen])
        self.solver = np.linalg.pinv(self.design * scale[:, None], 1e-10) * scale
        self.coef = self.solver @ sample.y[self.seen]
        self.residuals = sample.y[self.seen] - self.design @ self.coef

    def columns(self, d, z):
        one, f = np.ones_like(z), np.broadcast_to(self.sample.x.T, z.shape)
        own = np.stack([one, f, one * np.arange(PERIODS)], axis=2)
        treated = [d[..., m] * g for m in range(2) for g in (one, f, z)]
        slopes = np.stack([self.sample.modifiers, self.sample.controls[..., 0], *treated], axis=2)

        def by_unit(block):
            return np.einsum("ntp,nm->ntmp", block, np.eye(UNITS)).reshape(UNITS, PERIODS, -1)

        slopes = slopes if self.common else by_unit(slopes)
        return np.concatenate([by_unit(own), slopes, np.eye(2 * PERIODS)[REGIONS]], axis=2)

    def mean(self, cells):
        shares = self.seen / self.seen.sum(axis=1, keepdims=True) / UNITS
        return np.einsum("nt,ntp->p", shares, cells)

    def slope(self, treatment, z=None):
        z, d = self.sample.modifiers if z is None else z, self.sample.d
        return self.columns(d + np.eye(2)[treatment], z) - self.columns(d, z)


@pytest.fixture(scope="module", params=["unit", "common"])
def pair(request):
    sample = panel()
    fit = fcf.fit(**sample._asdict(), **OBSERVED, slopes=request.param)
    return fit, Dummies(sample, request.param == "common")


def test_effects_and_residuals_are_those_of_the_regression_on_dummies(pair):
    fit, dense = pair
    assert_allclose(np.asarray(fit.residuals)[dense.seen], dense.residuals, atol=1e-9)
    expected = [dense.mean(dense.slope(each)) @ dense.coef for each in range(2)]
    assert_allclose(fit.ame().value, expected, rtol=1e-8)
    assert_allclose(fit.ame(contrast="reference").value, np.diff(expected), rtol=1e-8)
    moved = fit.effect(np.asarray(fit.dose) + np.array([1.0, -2.0]))
    assert_allclose(moved.value, expected[0] - 2 * expected[1], rtol=1e-8)
    at = [dense.mean(dense.slope(0, np.full((UNITS, PERIODS), z))) @ dense.coef for z in (0, 2)]
    assert_allclose(fit.effect_curve([0.0, 2.0], treatment=0).value, at, rtol=1e-8)


def test_a_curve_holds_the_absorbed_effects_and_the_other_treatment(pair):
    fit, dense = pair
    d = dense.sample.d * [1, 0] + [0, 0.3]
    cells = dense.columns(d, dense.sample.modifiers)
    found = fit.curve(0.3, treatment=1)
    assert_allclose(found.value, dense.mean(cells) @ dense.coef, rtol=1e-8)
    predicted = np.asarray(fit.predict(0.3, treatment=1))[dense.seen]
    assert_allclose(predicted, cells[dense.seen] @ dense.coef, atol=1e-8)


def with_other_errors(fit, dense):
    """With any errors in place of the residuals, the scores are the estimate's response to them."""
    errors = np.where(dense.seen, np.random.default_rng(3).normal(size=dense.seen.shape), 0)
    regression = fit.model.regression
    absorbed = dataclasses.replace(regression.absorbed, errors=errors)
    regression = dataclasses.replace(regression, residuals=errors, absorbed=absorbed)
    return dataclasses.replace(
        fit, model=dataclasses.replace(fit.model, regression=regression)
    ), errors


def test_a_units_scores_hold_what_other_units_do_to_the_absorbed_effects(pair):
    fit, dense = pair
    fit, errors = with_other_errors(*pair)
    found = fit.ame("unit", fcf.HC(), scope="sample", treatment=0, at=[3]).origin.scores
    weights = dense.slope(0)[3, dense.seen[3]].mean(axis=0) @ dense.solver
    # Common slopes sum their error within units, and slopes by unit within dates.
    sums = np.bincount(np.nonzero(dense.seen)[not dense.common], weights * errors[dense.seen])
    if dense.common:
        shares = np.bincount(np.nonzero(dense.seen)[0], weights**2) / np.sum(weights**2)
        assert_allclose(found.units.scores[0], sums / np.sqrt(1 - shares), atol=1e-9)
    else:
        assert_allclose(found.time.scores[0], sums, atol=1e-9)


def test_a_joint_test_has_no_more_freedom_than_the_clusters(pair):
    test = pair[0].ame(None, fcf.Clustered(), cluster=("unit", "time"), contrast="equal")
    assert test.df <= UNITS - 1


def test_scores_hold_each_outcomes_weight_in_the_regression_on_dummies(pair):
    """That holds for a level too, which depends on the absorbed effects themselves."""
    (fit, errors), dense = with_other_errors(*pair), pair[1]
    level = dense.columns(dense.sample.d * [0, 1], dense.sample.modifiers)
    options = {"variance": fcf.Clustered(), "treatment": 0}
    for cells, found in [(dense.slope(0), fit.ame(**options)), (level, fit.curve(0.0, **options))]:
        responses = dense.mean(cells) @ dense.solver * errors[dense.seen]
        means = np.where(dense.seen, cells @ dense.coef, 0).sum(axis=1) / dense.seen.sum(axis=1)
        scores = np.bincount(np.nonzero(dense.seen)[0], responses) + (means - means.mean()) / UNITS
        own = np.asarray(found.origin.scores.units.scores)
        # The small-sample factor is pyfixest's to check.
        assert_allclose(own / np.linalg.norm(own), scores / np.linalg.norm(scores), atol=1e-8)


@pytest.mark.filterwarnings("ignore:The inplace keyword")  # pyfixest's use of pandas
@pytest.mark.parametrize("cluster", [None, ("unit", "time")])
def test_clustered_errors_are_pyfixests(cluster):
    pyfixest, pd = pytest.importorskip("pyfixest"), pytest.importorskip("pandas")
    sample = panel()
    unit, time = np.indices(sample.y.shape)
    cells = {"y": sample.y, "d": sample.d[..., 0], "w": sample.weights, "key": REGIONS}
    table = pd.DataFrame({k: v.ravel() for k, v in (cells | {"i": unit, "t": time}).items()})
    vcov = {"CRV1": "i+t" if cluster else "i"}
    peer = pyfixest.feols("y ~ d | i + key", table.dropna(), vcov, weights="w")
    model = {"absorb": [REGIONS], "weights": sample.weights, "slopes": "common"}
    fit = fcf.fit(sample.y, sample.d[..., 0], **model, **NO_FACTORS)
    found = fit.ame(variance=fcf.Clustered(), cluster=cluster)
    assert_allclose(found.value, peer.coef().iloc[0], rtol=1e-6)
    # Packages differ by one in their count of effects, which is 1/(2n) of a standard error.
    assert_allclose(found.se, peer.se().iloc[0], rtol=1 / (sample.y.size - 4 * PERIODS))


def test_gradients_pass_through_absorbed_effects():
    sample = panel()

    @jax.jit
    def effect(shift):
        d = sample.d[..., 0] + shift * sample.modifiers
        fit = fcf.fit(sample.y, d, absorb=[REGIONS], weights=sample.weights, **NO_FACTORS)
        return fit.ame().value

    step = 1e-5
    assert_allclose(jax.grad(effect)(0.0), (effect(step) - effect(-step)) / (2 * step), rtol=1e-6)


@pytest.mark.parametrize("slopes", ["unit", "common"])
def test_a_treatment_that_the_effects_explain_is_refused(slopes):
    regional = np.random.default_rng(1).normal(size=2 * PERIODS)[REGIONS]
    with pytest.raises(fcf.InputError, match="absorbed effects explain"):
        fcf.fit(panel().y, regional, absorb=[REGIONS], slopes=slopes, **NO_FACTORS)


def test_units_that_are_never_treated_inform_the_date_effects():
    """One unit is treated from the middle on, so its effect is a difference in differences."""
    y = np.random.default_rng(2).normal(size=(UNITS, PERIODS))
    late = np.arange(PERIODS) >= PERIODS // 2
    d = np.outer(np.arange(UNITS) == 0, late).astype(float)
    change = y[:, late].mean(axis=1) - y[:, ~late].mean(axis=1)
    fit = fcf.fit(y, d, absorb=["time"], **NO_FACTORS)
    assert_allclose(fit.ame().value, change[0] - change[1:].mean())
    assert (np.asarray(fit.status)[1:] == fcf.Status.CONSTANT_TREATMENT).all()


def test_a_unit_keeps_the_treatments_that_move_in_it():
    sample = panel()
    d = sample.d.copy()
    d[0, :, 1] = 1
    effects = np.asarray(fcf.fit(sample.y, d, **NO_FACTORS).ame("unit").value)
    seen = ~np.isnan(sample.y[0])
    assert_allclose(effects[0, 0], np.polyfit(d[0, seen, 0], sample.y[0, seen], 1)[0])
    assert np.argwhere(np.isnan(effects)).tolist() == [[1, 0]]


def test_a_control_that_stands_in_for_another_has_no_coefficient():
    sample = panel()
    controls = np.stack([sample.controls[..., 0], sample.modifiers], axis=2)
    controls[0, :, 1] = controls[0, :, 0]
    fit = fcf.fit(sample.y, sample.d[..., 0], controls=controls, **NO_FACTORS)
    assert np.isnan(fit.coefficient(0, "unit").value).tolist() == [True] + [False] * (UNITS - 1)
    assert np.isfinite(fit.coefficient([0, 1], "unit").value[1:]).all()


def test_baselines_take_the_whole_model():
    sample = panel()
    fit = fcf.fit(**sample._replace(x=None)._asdict(), **NO_FACTORS, slopes="common")
    assert_allclose(fcf.Baseline("two_way")(sample).value, fit.ame().value, rtol=1e-8)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"weights": -np.ones(UNITS)}, "negative"),
        ({"weights": np.zeros(UNITS)}, "zero or missing"),
        ({"absorb": ["year"]}, "absorb takes"),
        ({"absorb": [REGIONS / 2]}, "whole numbers"),
        ({"modifiers": np.arange(UNITS)}, "modifier never varies"),
        ({"basis": [fcf.Polynomial(1)] * 3}, "3 bases and 2 treatments"),
        ({"instrument": np.ones((UNITS, PERIODS)), "absorb": ["time"]}, "only under"),
    ],
)
def test_bad_models_are_refused(change, cause):
    with pytest.raises(fcf.InputError, match=cause):
        fcf.fit(*panel()[:2], **NO_FACTORS, **change)


def test_a_sample_never_loses_its_named_parts():
    sample = panel()
    with pytest.raises(fcf.InputError, match="would lose"):
        fcf.fit(*sample)
    for copy in (pickle.loads(pickle.dumps(sample)), jax.tree.map(np.copy, sample)):
        assert copy._replace(x=None).absorb.trend == 1
        assert_allclose(copy.weights, sample.weights)
