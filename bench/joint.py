"""The size of 5% tests, and the coverage of 95% intervals, for groups, responses and ratios."""

import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np

import jaxfcf as fcf
from jaxfcf.arrays import combine, contrasted, joint_test
from jaxfcf.report import dynamics, ratios

from .harness import print_table
from .rates import inside, pair, persistent, rate, rejects, replicated, run_parts, variances

UNITS, PERIODS, SERIES = 60, 80, 100
FACTORS = fcf.PCA(2, standardize=True)
EFFECT = 0.5


def factors_and_series(rng, periods, rho=0.5):
    f = persistent(rng, (2, periods), rho)
    return f, f.T @ rng.normal(size=(2, SERIES)) + 0.5 * rng.normal(size=(periods, SERIES))


def panel(rng, spread=0.3, drift=0.5, shock=0.0, clusters=None):
    """The effect is EFFECT on average. Units differ by `spread`, and all move with one factor."""
    f, x = factors_and_series(rng, PERIODS)
    slopes = EFFECT + spread * rng.normal(size=(UNITS, 1))
    if clusters is not None:
        slopes += spread * rng.normal(size=(UNITS, 1))[clusters]
    in_dose, in_outcome = shock * rng.normal(size=(2, PERIODS))
    d = f[0] + in_dose + rng.normal(size=(UNITS, PERIODS))
    y = rng.normal(size=(UNITS, 2)) @ f + slopes * (1 + drift * f[1]) * d + in_outcome
    return y + persistent(rng, d.shape, 0.3), d, x


PANELS = {
    "shared factors": panel,
    "one effect for all": functools.partial(panel, spread=0, drift=0),
    "a common shock too": functools.partial(panel, shock=0.7),
}
GROUPS = {
    "2 groups of 30 units": np.arange(UNITS) % 2,
    "5 groups of 12 units": np.arange(UNITS) % 5,
    "groups of 6, 14 and 40 units": np.digitize(np.arange(UNITS), [6, 20]),
    "2 periods of 40 dates": np.arange(PERIODS) // 40,
    "periods of 40, 20 and 20 dates": np.digitize(np.arange(PERIODS), [40, 60]),
    "2 groups of cells": (persistent(np.random.default_rng(1), (UNITS, PERIODS), 0.8) > 0) * 1,
}


@jax.jit
def fitted(sample):
    return fcf.fit(*sample, factors=FACTORS)


def judge_groups(codes, bootstrap=False):
    @jax.jit
    def judge(fit, key):
        each = fit.ame(codes, variances(key)[bootstrap])
        found = {
            "coverage": inside(each.interval(), EFFECT),
            "reference": rejects(contrasted(each, "reference")),
        }
        return found if bootstrap else found | {"equal": rejects(contrasted(each, "equal"))}

    return judge


def report_groups(title, judges, fit, draw, replications):
    def judge(sample, key):
        shared = fit(sample)
        return [each(shared, key) for each in judges.values()]

    rows = [
        {"groups": name} | {column: rate(outcomes) for column, outcomes in found.items()}
        for name, found in zip(judges, replicated(judge, draw, replications), strict=True)
    ]
    print_table(title, rows)


def groups(replications):
    judges = {name: judge_groups(codes) for name, codes in GROUPS.items()}
    for design, draw in PANELS.items():
        report_groups(f"Groups with EWC: {design}", judges, fitted, draw, replications)


def other_groups(replications):
    some = {
        name: GROUPS[name] for name in ("groups of 6, 14 and 40 units", "2 periods of 40 dates")
    }
    judges = {name: judge_groups(codes, bootstrap=True) for name, codes in some.items()}
    report_groups("Groups with the bootstrap", judges, fitted, panel, replications)
    judges = {name: judge_groups(codes) for name, codes in some.items()}
    augmented = jax.jit(lambda sample: fcf.fit(*sample, factors=FACTORS, augment=True))
    report_groups("Groups in the augmented fit", judges, augmented, panel, replications)


def clusters(replications):
    @functools.partial(jax.jit, static_argnums=0)
    def judge(codes, fit, key):
        each = [fit.ame(None, v, cluster=np.array(codes)) for v in variances(key)]
        return [inside(estimate.interval(), EFFECT) for estimate in (*each, fit.ame())]

    rows = []
    for name, codes in {
        "6 clusters of 10": np.arange(UNITS) // 10,
        "one cluster of 20, and 10 of 4": np.maximum(np.arange(UNITS) // 4 - 4, 0),
    }.items():
        *clustered, plain = replicated(
            functools.partial(judge, tuple(codes.tolist())),
            lambda rng, codes=codes: fitted(panel(rng, drift=0.1, clusters=codes)),
            replications,
        )
        rows.append({"units": name, "with cluster=": pair(clustered), "without": rate(plain)})
    print_table("Clusters: EWC / bootstrap", rows)


AHEAD, BACK, DECAY = 8, 3, 0.7


def impulses(rng, units, periods):
    """A dose with no persistence of its own, whose effect decays. Outcomes are by horizon."""
    f, x = factors_and_series(rng, periods)
    d = rng.normal(size=(units, periods))
    slopes = EFFECT + (0.3 * rng.normal(size=(units, 1)) if units > 1 else 0)
    y = rng.normal(size=(units, 2)) @ f + persistent(rng, d.shape, 0.3)
    for lag in range(AHEAD + 1):
        y[:, lag:] += slopes * DECAY**lag * d[:, : periods - lag]
    padded = np.pad(y, ((0, 0), (BACK, AHEAD)), constant_values=np.nan)
    return np.stack([padded[:, h : h + periods] for h in range(BACK + AHEAD + 1)]), d, x


@jax.jit
def judge_responses(sample, key):
    outcomes, d, x = sample
    stacked = jax.lax.map(lambda y: fcf.fit(y, d, x, factors=FACTORS), outcomes)
    fits = [jax.tree.map(lambda leaf, h=h: leaf[h], stacked) for h in range(len(outcomes))]
    truth = EFFECT * jnp.cumsum(DECAY ** jnp.arange(AHEAD + 1))
    sums = [
        combine(np.tri(AHEAD + 1), [fit.ame(variance=v) for fit in fits[BACK:]], same_dates=True)
        for v in variances(key)
    ]
    before = combine(np.eye(BACK), [fit.ame() for fit in fits[:BACK]], same_dates=True)
    return {
        "sum to horizon 8": [inside(each.interval(), truth)[-1] for each in sums],
        "band": [inside(sums[1].band(), truth).min()],
        "placebo": [rejects(joint_test(np.eye(BACK), before))],
    }


def responses(replications):
    rows = []
    for size in ((1, 240), (30, 120)):
        found = replicated(judge_responses, lambda rng, s=size: impulses(rng, *s), replications)
        rows.append({"N, T": size} | {name: pair(each) for name, each in found.items()})
    print_table("Cumulative responses: EWC / bootstrap", rows)


def hills(rng, bend):
    """Every unit has a quadratic of its own. Their mean is highest at the dose 0.5."""
    f, x = factors_and_series(rng, PERIODS)
    d = 0.5 * f[0] + rng.normal(size=(UNITS, PERIODS))
    b = 1 + 0.5 * rng.normal(size=(2, UNITS, 1))
    y = rng.normal(size=(UNITS, 2)) @ f + bend * (1 + 0.3 * f[1]) * (b[0] * d - b[1] * d**2)
    return y + rng.normal(size=d.shape), d, x


def lagged(rng, units, periods, rho=0.5):
    """An autoregression, whose long-run effect is EFFECT/(1 − rho)."""
    f, x = factors_and_series(rng, periods + 20)
    d = f[0] + rng.normal(size=(units, periods + 20))
    slopes = EFFECT + (0.2 * rng.normal(size=(units, 1)) if units > 1 else 0)
    y = rng.normal(size=(units, 2)) @ f + slopes * d + rng.normal(size=d.shape)
    for date in range(1, periods + 20):
        y[:, date] += rho * y[:, date - 1]
    return y[:, 20:], d[:, 20:], x[20:], y[:, 19:-1]


def ratio_intervals(replications):
    warnings.simplefilter("ignore", fcf.JaxfcfWarning)
    quadratic = jax.jit(lambda s: fcf.fit(*s, basis=fcf.Polynomial(2), factors=FACTORS))

    def covers(row, truth):
        """An interval with a missing end is open on that side."""
        estimate, *_, low, high = row.numbers
        return np.nan if np.isnan(estimate) else not (low > truth or high < truth)

    def peak(sample, _):
        return covers(ratios.peak(quadratic(sample), {}, 0.95), 0.5)

    def long_run(sample, _):
        lags = dynamics.Lags({0: {1: 1}}, {})
        return covers(
            dynamics.long_run(fitted(sample), {}, 0.95, lags, fcf.Estimator()),
            2 * EFFECT,
        )

    cases = {
        "peak of a sharp curve": (peak, lambda rng: hills(rng, 0.3)),
        "peak of a flat curve": (peak, lambda rng: hills(rng, 0.03)),
        "long run, N = 1, T = 240": (long_run, lambda rng: lagged(rng, 1, 240)),
        "long run, N = 60, T = 30": (long_run, lambda rng: lagged(rng, UNITS, 30)),
    }
    rows = [
        {"target": name, "coverage": rate(replicated(*case, replications))}
        for name, case in cases.items()
    ]
    print_table("Ratios, with EWC", rows)


PARTS = {
    "groups": groups,
    "others": other_groups,
    "clusters": clusters,
    "responses": responses,
    "ratios": ratio_intervals,
}

if __name__ == "__main__":
    run_parts(PARTS, __doc__)
