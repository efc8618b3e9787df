import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfcf as fcf
from jaxfcf import holdout

N, T = 12, 42
MODEL = {"factors": fcf.Observed(constant=True), "augment": False}


def panel(seed=0):
    """Every unit's effect is 1, so moving doses between units gains nothing."""
    random = np.random.default_rng(seed)
    f = random.normal(size=(T, 1))
    d = f.T + random.normal(size=(N, T))
    return d + f.T + random.normal(size=(N, T)), d, f


def choose(fit):
    effects = fit.ame("unit").value
    return jnp.where(effects > jnp.median(effects), 1.0, -1.0)


def evaluate(fit, extra):
    return fit.effect(fit.dose + extra[:, None], scope="sample")


def slopes(y, d, f):
    """Each unit's mean effect, by NumPy."""
    f = f[:, 0]
    designs = [np.column_stack([np.ones_like(f), f, dose, dose * f]) for dose in d]
    coef = np.array([np.linalg.lstsq(w, own)[0] for w, own in zip(designs, y, strict=True)])
    return coef[:, 2] + coef[:, 3] * f.mean()


def gain_by_hand(y, d, f):
    early = slopes(y[:, :20], d[:, :20], f[:20])
    return np.mean(np.sign(early - np.median(early)) * slopes(y[:, 22:], d[:, 22:], f[22:]))


def test_chooses_before_the_gap_and_evaluates_after_it():
    gain = holdout(choose, evaluate, *panel(), gap=2, **MODEL)
    np.testing.assert_allclose(gain.value, gain_by_hand(*panel()), rtol=1e-9)


def test_covers_under_jit_and_vmap_where_the_same_dates_do_not():
    def both(y, d, f):
        fit = fcf.fit(y, d, f, **MODEL)
        return evaluate(fit, choose(fit)), holdout(choose, evaluate, y, d, f, gap=2, **MODEL)

    count = 200
    gains = jax.jit(jax.vmap(both))(*map(np.stack, zip(*map(panel, range(count)), strict=True)))
    np.testing.assert_allclose(gains[1].value[7], gain_by_hand(*panel(7)), rtol=1e-7)
    same, held = (np.mean(gain.pvalue > 0.05) for gain in gains)
    assert held > 0.95 - 3 * (0.05 * 0.95 / count) ** 0.5
    assert same < 0.8


def test_cuts_every_array_by_date(monkeypatch):
    monkeypatch.setattr(inspect.getmodule(holdout), "fit", lambda **arguments: arguments)
    cells = np.arange(N * T).reshape(N, T)
    block, of_units = np.stack([cells, -cells], axis=2), cells[:, :1]
    options = {"modifiers": block, "weights": cells[0], "absorb": ["time", of_units, cells]}
    early, late = holdout(
        lambda fit: fit,
        lambda fit, early: (early, fit),
        *(cells, block, cells.T, block, cells),
        split=12,
        gap=3,
        slopes="common",
        **options,
    )
    for part, dates in ((early, slice(12)), (late, slice(15, None))):
        expected = dict.fromkeys(("y", "instrument"), cells[:, dates])
        expected |= dict.fromkeys(("d", "controls", "modifiers"), block[:, dates])
        expected |= {"x": cells.T[dates], "weights": cells[0, dates], "slopes": "common"}
        np.testing.assert_equal(part, expected | {"absorb": ["time", of_units, cells[:, dates]]})


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"gap": 30}, "too few dates.*6 to choose on.*Shorten the gap"),
        ({"split": 0.9}, "too few dates.*4 to evaluate on.*toward 0.5"),
        ({"split": 100}, "too few dates"),
        ({"split": 1}, "split must be"),
        ({"gap": -1}, "gap must be"),
        ({"controls": np.ones((N, T + 1))}, "axis 1 of controls must hold the 42 dates"),
        ({"controls": np.ones((N, T, 25))}, "21 dates that it chooses on.*25 controls"),
    ],
)
def test_refuses_with_the_reason(options, reason):
    with pytest.raises(fcf.InputError, match=reason):
        holdout(choose, evaluate, *panel(), **MODEL, **options)
