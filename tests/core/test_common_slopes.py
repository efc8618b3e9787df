"""Common slopes against one large regression with a column for each of a unit's loadings."""

import jax
import numpy as np
import pytest

import jaxfcf as fcf

from .panels import EMPTY_UNIT, QUADRATIC, UNITS, assert_close, draw, ragged

COMMON = QUADRATIC | {"slopes": "common", "augment": False}


def written_out(sample, fit, dose):
    """The rows of the cells in use: shared columns, and then each unit's own."""
    seen, f = np.asarray(fit.observed), np.asarray(fit.factors.values)
    unit, date = np.nonzero(seen)
    dose = np.broadcast_to(dose, seen.shape)[seen][:, None]
    extras = f[:, :0] if fit.model.extras is None else np.asarray(fit.model.extras)
    extras = extras[date, : 0 if fit.model.extras is None else int(fit.model.extras_used[0])]
    own = np.column_stack([np.ones(len(unit)), f[date], extras])
    own = (np.eye(UNITS)[unit][:, :, None] * own[:, None]).reshape(len(unit), -1)
    return np.column_stack([dose * f[date], dose**2 * f[date], sample.controls[seen, 1], own])


def by_unit(fit, values):
    cells = np.zeros(fit.observed.shape)
    cells[np.asarray(fit.observed)] = values
    dates = np.asarray(fit.observed).sum(axis=1)
    return cells.sum(axis=1) / np.where(dates > 0, dates, np.nan)


@pytest.mark.filterwarnings("ignore::jaxfcf.JaxfcfWarning")
@pytest.mark.parametrize(("augment", "instrumented"), [(False, False), (True, True)])
def test_it_is_one_regression_and_keeps_short_and_constant_units(augment, instrumented):
    sample = ragged(draw())
    sample.y[7, 1:] = np.nan
    if instrumented:
        noise = np.random.default_rng(3).normal(size=sample.d.shape)
        sample = sample._replace(instrument=sample.d + 0.3 * noise)
    fit = fcf.fit(*sample, **COMMON | {"augment": augment})
    assert np.flatnonzero(fit.status).tolist() == [EMPTY_UNIT]

    w, y = written_out(sample, fit, sample.d), sample.y[np.asarray(fit.observed)]
    z = written_out(sample, fit, sample.instrument) if instrumented else w
    coef = np.linalg.pinv(z @ np.linalg.pinv(z, 1e-10) @ w, 1e-10) @ y
    change = (written_out(sample, fit, sample.d + 1) - written_out(sample, fit, sample.d - 1)) / 2
    assert_close(fit.ame("unit").value, by_unit(fit, change @ coef))
    assert_close(fit.curve(0.5, "unit").value, by_unit(fit, written_out(sample, fit, 0.5) @ coef))
    assert_close(np.asarray(fit.residuals)[np.asarray(fit.observed)], y - w @ coef)


def test_the_gradient_matches_finite_differences():
    sample = draw()

    def effect(d):
        return fcf.fit(*sample._replace(d=d), **COMMON | {"augment": True}).ame().value

    step = 1e-5 * np.random.default_rng(0).normal(size=sample.d.shape)
    value = jax.jit(effect)
    difference = (value(sample.d + step) - value(sample.d - step)) / 2
    assert_close(np.sum(jax.jit(jax.grad(effect))(sample.d) * step), difference, 1e-6)


def test_what_cannot_be_pooled_is_refused():
    sample = draw()
    with pytest.raises(fcf.InputError, match="unit by unit"):
        fcf.fit(*sample, slopes="common", selection=fcf.Lasso())
    fixed = np.broadcast_to(np.arange(UNITS, dtype=float)[:, None], sample.d.shape)
    with pytest.raises(fcf.InputError, match="treatment is constant"):
        fcf.fit(*sample._replace(d=fixed), **COMMON)
    with pytest.raises(fcf.InputError, match="slopes"):
        fcf.Estimator(slopes="pooled")
