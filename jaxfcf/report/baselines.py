"""A result beside the estimators that referees ask for, on the same cells."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool

from jaxfcf.arrays import BASELINES, Baseline, Estimate, fit_sample
from jaxfcf.core import AbstractVariance, Status, explained
from jaxfcf.errors import InputError
from jaxfcf.report.asking import asking_arrays
from jaxfcf.report.setups import Setup
from jaxfcf.report.tidy import COLUMNS, numbers

# Released programs may pick the first six by their position.
_NAMES = (
    *(name for name in BASELINES if name != "interactive"),
    "paper",
    "augmented",
    "interactive",
)
_NO_SLOPE_OF_ITS_OWN = (Status.CONSTANT_TREATMENT, Status.NOT_IDENTIFIED, Status.LITTLE_LEFT)


def baseline_rows(
    setup: Setup, variance: AbstractVariance, level: float, treatments: Sequence[int] = (0,)
) -> list[pd.DataFrame]:
    """`Result.baselines` for one horizon: a frame for each of the treatments at these positions."""
    rows = [_rows(name, setup, variance, level, treatments) for name in _NAMES]
    return [pd.DataFrame(own) for own in zip(*rows, strict=True)]


def _rows(
    name: str, setup: Setup, variance: AbstractVariance, level: float, treatments: Sequence[int]
) -> list[dict[str, Any]]:
    cells = _cells(name, setup)
    setup = setup._replace(sample=setup.sample._replace(y=np.where(cells, setup.sample.y, np.nan)))
    try:
        with asking_arrays():
            estimate, status = _answer(name, setup, variance)
            columns = {key: np.ravel(each) for key, each in numbers(estimate, level).items()}
    except InputError as error:
        return [_missing(name, str(error))] * len(treatments)
    status = np.asarray(status)[cells.any(axis=1)]
    lost, note = status[status != Status.OK], ""
    if lost.size:
        reason = explained(int(np.bincount(lost).argmax())).for_tables()
        note = f"Left out {lost.size:,} of {status.size:,} units: {reason.split(';')[0]}."
    if np.isnan(columns["estimate"]).all():
        return [_missing(name, note or "It needs at least two units.")] * len(treatments)
    if name == "paper" and setup.estimator.has_no_factors:
        note = f"It has no factors here, as the rank is 0. {note}".strip()
    counts = {"units": status.size - lost.size, "note": note}
    return [
        {"estimator": name, **{key: float(each[k]) for key, each in columns.items()}, **counts}
        for k in treatments
    ]


def _cells(name: str, setup: Setup) -> Bool[np.ndarray, "N T"]:
    """The fit's. Date effects and factors also learn from units whose dose never changes."""
    observed = np.asarray(setup.fit.observed)
    constant = np.isin(setup.fit.status, _NO_SLOPE_OF_ITS_OWN)
    untreated = constant[:, None] & observed.any(axis=0)[None]
    return observed | untreated if name in ("two_way", "interactive") else observed


def _answer(name: str, setup: Setup, variance: AbstractVariance) -> tuple[Estimate, Any]:
    """The overall effect, and each unit's status."""
    sample, estimator, fit = setup
    if name in BASELINES:
        estimate, _, status = Baseline(name, estimator.basis).outcome(sample)
        return estimate, status
    if (name == "augmented") != fit.model.augmented:
        other = dataclasses.replace(estimator, augment=name == "augmented")
        fit = fit_sample(other.prepared(sample), other)
    if not np.asarray(fit.observed).any():
        return Estimate(*np.full(3, np.nan)), fit.status
    return fit.ame(variance=variance), fit.status


def _missing(name: str, reason: str) -> dict[str, Any]:
    return {"estimator": name, **dict.fromkeys(COLUMNS, math.nan), "units": 0, "note": reason}
