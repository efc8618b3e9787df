"""The benchmarks' peers must do the same work as jaxfcf, or their ratios mean nothing."""

import numpy as np
import pytest

import jaxfcf as fcf
from bench import contest, peers


@pytest.mark.parametrize("cell", [(1, 40, 30, 2), (20, 40, 40, 2)])
def test_the_peers_compute_what_fit_does(cell):
    y, d, x, controls = sample = peers.draw(np.random.default_rng(0), *cell)
    fit = fcf.fit(y, d, x.T, controls.swapaxes(1, 2), basis=fcf.Polynomial(2), augment=False)
    overall = [fit.ame(variance=v) for v in (fcf.HC(), fcf.HAC("qs"), fcf.HAC("parzen"))]
    expected = [overall[0].value, *(estimate.se**2 for estimate in overall)]
    if len(y) > 1:
        first = fit.ame("time", fcf.HC(), at=0)
        expected += [first.value, first.se**2]
    assert fit.rank == 2
    for name in peers.ESTIMATORS:
        found = peers.ESTIMATORS[name](cell[1], cell[3])(*sample)
        np.testing.assert_allclose(found, expected, rtol=1e-8)
    if len(y) > 1:
        found = peers.overall_estimator(cell[1], cell[3])(*sample)
        np.testing.assert_allclose(found, [overall[1].value, overall[1].se], rtol=1e-8)


@pytest.mark.parametrize("case", contest.ESTIMATORS)
def test_the_peers_of_the_augmented_studies_compute_what_jaxfcf_does(case):
    panel = contest.draw(np.random.default_rng(0), case == "ragged", units=40, periods=50)
    seen = True if panel.seen is None else panel.seen
    y, d, controls = (np.where(seen, each, np.nan) for each in panel[:3])
    sample = fcf.Sample(y, d, np.vstack(controls).T, np.moveaxis(controls, 0, 2))
    for name, (value, variance) in contest.ESTIMATORS[case](panel).items():
        if name in ("augmented", "paper"):
            slopes = "common" if case == "common" else "unit"
            estimate = fcf.fit(*sample[:4], augment=name == "augmented", slopes=slopes).ame()
        else:
            estimate = fcf.Baseline(name)(sample)
        np.testing.assert_allclose(value, estimate.value, rtol=1e-8, err_msg=name)
        if case != "common" and name in ("augmented", "mean_group", "cce_mean_group"):
            np.testing.assert_allclose(variance, estimate.se**2, rtol=1e-8, err_msg=name)
