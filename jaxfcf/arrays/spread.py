"""The spread of the units' true effects, and their shrunk estimates, on arrays."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Array, Int

from jaxfcf.arrays.estimates import Estimate
from jaxfcf.arrays.joint import scores_of
from jaxfcf.arrays.questions import Fit
from jaxfcf.core.inference import spread as formulas
from jaxfcf.core.inference.ewc import EWC
from jaxfcf.core.inference.scores import TimeScores
from jaxfcf.core.inference.spread import Shrunk, Spread
from jaxfcf.core.status import COMMON_SLOPES
from jaxfcf.errors import InputError
from jaxfcf.runtime.precision import compiled, is_concrete
from jaxfcf.wording import Message

Clusters = Int[Array, " units"] | None

LEAST_UNITS = 5

_with_unbiased_errors = compiled()(formulas.with_unbiased_errors)


def unit_effects(fit: Fit, **options: Any) -> Estimate:
    """`fit.ame("unit")`, with the scores that `spread` and `shrunk` need, whatever the variance."""
    if fit.model.common_slopes:
        raise InputError(
            Message(
                "With {common} all units have the same slopes by assumption, so their effects "
                "have no spread to estimate or to shrink by. Give each unit slopes of its own.",
                common=COMMON_SLOPES,
            )
        )
    model = _with_unbiased_errors(fit.model)
    return dataclasses.replace(fit, model=model).ame("unit", **options | {"variance": EWC()})  # type: ignore[arg-type]


def spread(effects: Estimate, level: float = 0.95, clusters: Clusters = None) -> Spread:
    """The standard deviation of the true effects behind `unit_effects`."""
    return _spread(effects.value, _scores(effects, clusters), clusters, level)


def shrunk(effects: Estimate, level: float = 0.95, clusters: Clusters = None) -> Shrunk:
    """The empirical Bayes estimates from `unit_effects`."""
    return _shrunk(effects.value, _scores(effects, clusters), clusters, level)


def _scores(effects: Estimate, clusters: Clusters) -> TimeScores:
    if is_concrete((effects.value, clusters)):
        used = ~np.isnan(np.asarray(effects.value))
        count = used.sum() if clusters is None else len(np.unique(np.asarray(clusters)[used]))
        if count < LEAST_UNITS:
            kind = "units" if clusters is None else "clusters"
            raise InputError(
                f"Too few {kind} have an estimate to tell real differences from noise: {count}, "
                f"where at least {LEAST_UNITS} are needed. Read each unit's own estimate and "
                "interval, without shrinking."
            )
    time = scores_of(effects).time
    assert time is not None
    return time


@compiled("level")
def _spread(values: Array, time: TimeScores, clusters: Clusters, level: float) -> Spread:
    return formulas.spread(formulas.moments(values, time, clusters), level)


@compiled("level")
def _shrunk(values: Array, time: TimeScores, clusters: Clusters, level: float) -> Shrunk:
    return formulas.shrunk(values, formulas.moments(values, time, clusters), level)
