"""A result beside the estimators that referees ask for, on the same cells."""

import dataclasses
import math
from typing import Any

import numpy as np
import pandas as pd

from jaxfcf.arrays import fit_sample, on_cells
from jaxfcf.core import BASELINES, AbstractVariance, Baseline, Estimate, Status, explained
from jaxfcf.errors import InputError
from jaxfcf.report.calls import array_level
from jaxfcf.report.setups import Setup
from jaxfcf.report.tidy import COLUMNS, numbers


def baseline_rows(setup: Setup, variance: AbstractVariance, level: float) -> pd.DataFrame:
    """`Result.baselines` for one horizon."""
    setup = setup._replace(sample=on_cells(setup.sample, setup.fit))
    used = np.asarray(setup.fit.observed).any(axis=1)
    rows = []
    for name in (*BASELINES, "paper", "augmented"):
        try:
            with array_level():
                estimate, status = _answer(name, setup, variance)
                found = {name: float(each) for name, each in numbers(estimate, level).items()}
        except InputError as error:
            rows.append(_missing(name, str(error)))
            continue
        status = np.asarray(status)[used]
        lost, note = status[status != Status.OK], ""
        if lost.size:
            reason = explained(int(np.bincount(lost).argmax())).for_tables()
            note = f"Left out {lost.size:,} of {status.size:,} units: {reason.split(';')[0]}."
        if np.isnan(found["estimate"]):
            rows.append(_missing(name, note or "It needs at least two units."))
            continue
        rows.append({"estimator": name, **found, "units": status.size - lost.size, "note": note})
    return pd.DataFrame(rows)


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
