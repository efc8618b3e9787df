"""Studies of the augmented estimator and its rivals without JAX, on the design `Confounded`.

Each gives the overall effect and its variance: EWC for a factor model, and the spread of the
units' effects for a baseline. With common slopes, or without the extra factors, that variance is a
simpler one than jaxfcf's. Arrays run along time, and the controls also serve as x.
"""

import functools
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, lapack

from .peers import EXTRAS, MAX_RANK, growth_ratio

UNITS, PERIODS = 100, 50
MEAN_LOADINGS = np.array([[1, 0], [0, 1], [0.7, 0.7], [0.7, 0.7]])  # two controls, d and y
EM_STEPS, EM_TOLERANCE = 50, 1e-6


class Panel(NamedTuple):
    y: np.ndarray
    d: np.ndarray
    controls: np.ndarray  # (K, N, T)
    seen: np.ndarray | None = None


def draw(rng, ragged=False, units=UNITS, periods=PERIODS):
    shocks = rng.standard_normal((3, periods))
    loadings = MEAN_LOADINGS[:, None] + 0.7 * rng.standard_normal((4, units, 2))
    variables = rng.standard_normal((4, units, periods))
    variables += (loadings.reshape(-1, 2) @ shocks[:2]).reshape(variables.shape)
    variables[2:] += shocks[2]
    first, second, d, y = variables
    y += d + 0.5 * (first + second)
    if not ragged:
        return Panel(y, d, variables[:2])
    entry = rng.integers(-3 * periods // 5, periods // 4, units)
    return Panel(y, d, variables[:2], entry[:, None] <= np.arange(periods))


def eigenvectors(rows, rank):
    """The leading ones of the dates' Gram matrix, (R, T). With no rank the growth ratio chooses."""
    gram, periods = blas.dsyrk(1.0, rows.T, lower=True), rows.shape[1]
    total, count = gram.trace(), rank or MAX_RANK + 1
    values, vectors, *_ = lapack.dsyevr(
        gram, range="I", lower=True, il=periods - count + 1, iu=periods, overwrite_a=True
    )
    rank = rank or growth_ratio(values[count - 1 :: -1], total)
    return np.ascontiguousarray(vectors.T[::-1][:rank])


def standardised(rows):
    centre = rows.mean(axis=1, keepdims=True)
    rows = rows - centre
    scale = np.sqrt(np.einsum("lt,lt->l", rows, rows) / rows.shape[1])[:, None]
    rows /= scale
    return rows, centre, scale


def components(rows, seen, rank=None):
    """The factors of the standardised series, whose gaps EM fills."""
    if seen is not None:
        gaps, before = ~seen, np.zeros(rows.shape)
        rows = np.where(seen, rows, rows.mean(axis=1, keepdims=True, where=seen))
        for _ in range(EM_STEPS):
            scaled, centre, scale = standardised(rows)
            vectors = eigenvectors(scaled, rank)
            common = scaled @ vectors.T @ vectors
            np.copyto(rows, centre + scale * common, where=gaps)
            change, size, before = common - before, np.vdot(before, before), common
            if np.vdot(change, change) <= EM_TOLERANCE * size:
                break
    return eigenvectors(standardised(rows)[0], rank)


@functools.cache
def cosines(periods):
    frequencies = 1 + np.arange(max(int(0.4 * periods ** (2 / 3)), 1))
    return np.cos(np.pi / periods * (0.5 + np.arange(periods))[:, None] * frequencies)


def net_of(shared, columns, seen):
    """Take the shared rows out of each unit's columns, in place. It returns the cells' leverage."""
    basis = np.linalg.qr(shared.T)[0]
    stacked = columns.reshape(-1, len(basis))
    if seen is None:
        stacked -= (stacked @ basis) @ basis.T
        return np.einsum("tr,tr->t", basis, basis)
    columns *= seen[:, None]
    own = basis.T * seen[:, None]
    dual = np.linalg.inv(own @ basis) @ own
    columns -= (stacked @ basis).reshape(*columns.shape[:2], -1) @ dual
    return np.einsum("nrt,nrt->nt", dual, own)


def effect(panel, shared, moving, common=False, ewc=True):
    """y on the `shared` rows, d times the `moving` ones, and the controls."""
    y, d, controls, seen = panel
    (units, periods), rank = y.shape, len(moving)
    columns = np.empty((units, rank + len(controls) + 1, periods))
    np.multiply(d[:, None], moving, out=columns[:, :rank])
    columns[:, rank:-1], columns[:, -1] = controls.swapaxes(0, 1), y
    leverage, w = net_of(shared, columns, seen), columns[:, :-1]
    moments = w @ columns.swapaxes(1, 2)
    if common:
        moments = moments.sum(axis=0, keepdims=True)
    inverse = np.linalg.inv(moments[:, :, :-1])
    coef = moments[:, None, :, -1] @ inverse
    shares = np.full((1, periods), 1 / periods) if seen is None else seen / seen.sum(1)[:, None]
    mean_moving = shares @ moving.T
    by_unit = np.sum(mean_moving * coef[:, 0, :rank], axis=1)
    if not (ewc or common):
        return by_unit.mean(), by_unit.var(ddof=1) / units

    pull = inverse @ w
    residuals = columns[:, -1] - (coef @ w)[:, 0]
    scores = (mean_moving[:, None] @ pull[:, :rank])[:, 0] * residuals
    if common:
        scores *= units
    between = np.var(by_unit + scores.sum(axis=1) if common else by_unit, ddof=1) / units
    if not ewc:
        return by_unit.mean(), between
    scores /= np.sqrt(1 - leverage - np.einsum("npt,npt->nt", pull, w))
    scores += shares * (coef[:, 0, :rank] @ moving - by_unit[:, None])
    waves = scores @ cosines(periods)
    over_time = 2 * np.mean(waves.mean(axis=0) ** 2 - waves.var(axis=0, ddof=1) / units)
    return by_unit.mean(), between + max(over_time, 0)


def augmented(panel, common=False):
    _, d, controls, seen = panel
    x_seen = None if seen is None else np.tile(seen, (len(controls), 1))
    moving = np.vstack([np.ones(d.shape[1]), components(np.vstack(controls), x_seen)])
    shared = np.vstack([moving, components(d, seen, EXTRAS)])
    return {"augmented": effect(panel, shared, moving, common)}


def all_six(panel):
    y, d, controls, _ = panel
    factors, one = eigenvectors(controls.reshape(-1, y.shape[1]), None), np.ones((1, y.shape[1]))
    means = [each.mean(axis=-2, keepdims=True) for each in (y, d, controls)]
    averages = np.vstack([one, *means[:2], means[2][:, 0]])
    within = Panel(*map(np.subtract, panel[:3], means))
    return augmented(panel) | {
        "paper": effect(panel, factors, factors),
        "two_way": effect(within, one, one, common=True, ewc=False),
        "mean_group": effect(panel, one, one, ewc=False),
        "cce_mean_group": effect(panel, averages, one, ewc=False),
        "cce_pooled": effect(panel, averages, one, common=True, ewc=False),
    }


ESTIMATORS = {
    "augmented": augmented,
    "common": functools.partial(augmented, common=True),
    "six": all_six,
    "ragged": augmented,
}


def study(case, replications, seed=0):
    rng = np.random.Generator(np.random.SFC64(seed))
    return [ESTIMATORS[case](draw(rng, case == "ragged")) for _ in range(replications)]
