"""Joint inference over horizons: sums of effects, a band over all of them, and the placebo test."""

import dataclasses
import functools
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np

from jaxfcf.arrays import Estimate, Fit, combine, entries, joint_test
from jaxfcf.core import JointTest
from jaxfcf.errors import InputError
from jaxfcf.panel import Panel, quoted
from jaxfcf.wording import Message

ByHorizon = Mapping[int, Estimate]
Spans = tuple[int, ...]  # a sum of span k adds every k-th horizon, and so undoes diff(x, k)

_HARMLESS_BIAS = 0.4  # standard errors, with which a 95% interval still covers 93%


def times_summed(panel: Panel, cumulative: Any) -> Spans:
    """The running sums over the horizons that `cumulative` asks for."""
    if isinstance(cumulative, bool | np.bool_):
        return (1,) if cumulative else ()
    if not (isinstance(cumulative, str) and cumulative == "level"):
        raise InputError(f'cumulative must be True, False or "level", not {cumulative!r}.')
    if panel.outcome_transform is None:
        raise InputError(
            f"The outcome {quoted(panel.outcome_name)} is neither a FRED series nor diff(...), so "
            "its level is not known. Write it as diff(level, k). If it is the change from one date "
            "to the next, cumulative=True (--cumulative) sums it."
        )
    return panel.outcome_transform.spans


def summed_horizons(horizons: Mapping[int, Any]) -> list[int]:
    """0, 1, …, H. A placebo horizon is in no sum."""
    ahead = sorted(horizon for horizon in horizons if horizon >= 0)
    if len(ahead) < 2 or ahead != list(range(len(ahead))):
        last = max(*horizons, 4) if len(ahead) < 2 else ahead[-1]
        raise InputError(
            "A cumulative effect sums every horizon from 0 on, and not all were fitted. Estimate "
            f"with horizons=range({last + 1}) (--horizon 0-{last})."
        )
    return ahead


def cumulated(estimates: ByHorizon, spans: Spans) -> ByHorizon:
    """The running sums over the horizons, which are in order, one after another."""
    matrix = _summing(len(estimates), spans)
    return dict(zip(estimates, entries(combine(matrix, list(estimates.values()))), strict=True))


def doubts_on_sums(
    estimates: ByHorizon, sums: ByHorizon, spans: Spans, fit: Fit
) -> Iterator[Message]:
    """Warn of a bias that more units do not shrink.

    A unit's mean outcome holds the effects of its doses at all horizons. Taking it out lowers each
    horizon's estimate by about the sum of the others' effects, over T.
    """
    dates = np.asarray(fit.observed).sum(axis=1)
    typical = np.median(dates[dates > 0])
    effects = np.stack([each.value for each in estimates.values()])
    last = _summing(len(effects), spans)[-1]
    bias = np.abs(np.tensordot(last, effects.sum(axis=0) - effects, 1)) / typical
    errors = np.asarray(sums[max(sums)].se)
    if (large := bias > _HARMLESS_BIAS * errors).any():
        yield Message(
            "With {dates:.0f} dates a unit, the sum to horizon {last} is biased toward zero by "
            "roughly {bias:.2g}, or {ratio:.1f} standard errors, so its interval covers too "
            "little. Sum fewer horizons.",
            dates=typical,
            last=max(sums),
            bias=bias[large].max(),
            ratio=(bias[large] / errors[large]).max(),
        )


def _summing(count: int, spans: Spans) -> np.ndarray:
    apart = np.subtract.outer(np.arange(count), np.arange(count))
    return functools.reduce(np.matmul, (np.tri(count) * (apart % span == 0) for span in spans))


def bands(estimates: ByHorizon, level: float) -> dict[int, Any]:
    """(low, high) at each horizon, which hold at all horizons at once."""
    each = list(estimates.values())
    joint = combine(np.eye(len(each)), each, same_dates=True)
    # Only the critical value is joint. Each horizon keeps the standard error that it has alone.
    joint = dataclasses.replace(joint, se=jax.device_put(np.stack([one.se for one in each])))
    horizons_last = jax.tree.map(lambda leaf: np.moveaxis(leaf, 0, joint.value.ndim - 1), joint)
    ends = np.moveaxis(np.array(horizons_last.band(level)), -1, 0)
    return dict(zip(estimates, ends, strict=True))


def all_zero(estimates: ByHorizon) -> JointTest:
    """The test that the effect is zero at every one of these horizons."""
    each = np.eye(len(estimates))
    return joint_test(each, combine(each, list(estimates.values()), same_dates=True))
