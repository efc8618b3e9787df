"""The benchmarks' peers must do the same work as jaxfcf, or their ratios mean nothing."""

import numpy as np
import pytest

import jaxfcf as fcf
from bench import peers


@pytest.mark.parametrize("cell", [(1, 40, 30, 2), (20, 40, 40, 2)])
def test_the_peers_compute_what_fit_does(cell):
    y, d, x, controls = sample = peers.draw(np.random.default_rng(0), *cell)
    fit = fcf.fit(y, d, x.T, controls.swapaxes(1, 2), basis=fcf.Polynomial(2))
    overall = [fit.ame(variance=v) for v in (fcf.HC(), fcf.HAC("qs"), fcf.HAC("parzen"))]
    expected = [overall[0].value, *(estimate.se**2 for estimate in overall)]
    if len(y) > 1:
        first = fit.ame("time", fcf.HC(), at=0)
        expected += [first.value, first.se**2]
    assert fit.rank == 2
    for make in peers.ESTIMATORS.values():
        np.testing.assert_allclose(make(cell[1], cell[3])(*sample), expected, rtol=1e-8)
