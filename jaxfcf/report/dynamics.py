"""What lags among the controls imply: the response over time, and the long-run effect.

The model is y_t = Σ_k ρ_k y_{t−k} + Σ_k θ_k d_{t−k} + …, with the units' mean coefficients. θ_0 is
the average marginal effect.
"""

import collections
import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxfcf.arrays import Estimate, Estimator, Fit, combine, entries
from jaxfcf.core.augment import takes_dose_factors
from jaxfcf.core.validation import require_count, require_flag
from jaxfcf.errors import InputError
from jaxfcf.panel import Panel, lag_weights, listed, quoted
from jaxfcf.report import ratios, tidy
from jaxfcf.report.asking import tell
from jaxfcf.report.averaging import Averaging
from jaxfcf.report.ratios import Row, first_crossing, without_interval

Weights = dict[int, float]  # by lag

MOST_PERIODS = 1000
_HALVES = 'correction="halves" (--halves)'
_SLOW_WAVES = (
    "The augmented fit's extra factors pull the sum of the outcome's lags, {rho:.3f}, toward zero "
    "or below, and the later effects with it. The bias can be most of the effect, and the interval "
    f"does not allow for it. Use augment=ResidualFactors() (--residual-factors auto) with "
    f'{_HALVES}, and slopes="common" if the doses seldom change.'
)


class Lags(NamedTuple):
    """The controls that are sums of lags, by their position in the fit."""

    outcome: dict[int, Weights]
    treatment: dict[int, Weights]


def lags_of(panel: Panel, intercept: bool) -> Lags:
    """It refuses a control through which a change would also act, and which is no sum of lags."""
    found = Lags({}, {})
    names = panel.control_names
    moved = {*panel.controls_at_other_dates, *map(names.index, panel.controls_from_treatment)}
    for position in sorted(moved):
        control, place = panel.controls[..., position], position + intercept
        if position in panel.outcome_lags:
            found.outcome[place] = {panel.outcome_lags[position]: 1}
        elif position in panel.treatment_lags:
            found.treatment[place] = {panel.treatment_lags[position]: 1}
        elif (weights := lag_weights(control, panel.outcomes[0])) and min(weights) > 0:
            found.outcome[place] = weights
        elif weights := lag_weights(control, panel.treatment):
            found.treatment[place] = weights
    known = {place - intercept for place in (*found.outcome, *found.treatment)}
    if others := [names[position] for position in sorted(moved - known)]:
        raise InputError(
            f"A change in the treatment would also act through {listed(others)}, which the sum "
            "cannot count: only lags of the outcome and the treatment, and sums of those, can be "
            "followed over time. Write an error-correction model in levels, with lags of both, or "
            "estimate the response directly, with horizons (--horizon)."
        )
    return found


@dataclasses.dataclass(frozen=True)
class Dynamics:
    """The questions that a result with lags answers."""

    panel: Panel
    fits: Mapping[int, Fit]
    estimator: Estimator
    intercept: bool

    def long_run(self, averaging: Averaging) -> pd.DataFrame:
        lags = self._lags("A long-run effect")

        def find(fit: Fit, options: Mapping[str, Any], level: float) -> Row:
            return long_run(fit, options, level, lags, self.estimator)

        return ratios.table(find, averaging, {0: self.fits[0]}, False)

    def response(self, averaging: Averaging, periods: int, lasting: bool) -> pd.DataFrame:
        require_count("periods", periods, least=0)
        require_flag("lasting", lasting)
        if periods > MOST_PERIODS:
            raise InputError(f"periods can be at most {MOST_PERIODS:,}. For the limit: long_run().")
        lags = self._lags("A response over time")
        if any(min(weights) < 0 for weights in lags.treatment.values()):
            raise InputError(
                "A lead of the treatment is among the controls, so the response would start before "
                "the change. Leave the leads out, and test for them with negative horizons."
            )

        def find(fit: Fit, options: Mapping[str, Any], level: float) -> Row:
            return response(fit, options, level, lags, self.estimator, periods, lasting)

        steps = pd.DataFrame({"horizon": range(periods + 1)})
        return ratios.table(find, averaging, {0: self.fits[0]}, False, steps)

    def say_what_is_held(self) -> None:
        """For a policy's effect. With horizons, holding the past fixed is what is meant."""
        held = [self.panel.control_names[k] for k in self.panel.controls_at_other_dates]
        if held and list(self.fits) == [0]:
            tell(
                [
                    f"This holds the lagged controls fixed at their observed values: {listed(held)}"
                    ". So it is the effect within one date, without what earlier changes would "
                    "have passed on. For those, see response() and long_run() (--long-run)."
                ]
            )

    def _lags(self, question: str) -> Lags:
        lags = lags_of(self.panel, self.intercept) if 0 in self.fits else Lags({}, {})
        if not any(lags):
            raise InputError(
                f"{question} needs the horizon 0, and a lag of the outcome or the treatment as a "
                f"control. Estimate with lags={{{quoted(self.panel.outcome_name)}: 1}} (--lag)."
            )
        return lags


def long_run(
    fit: Fit, options: Mapping[str, Any], level: float, lags: Lags, estimator: Estimator
) -> Row:
    """θ/(1 − ρ), where θ = Σ θ_k and ρ = Σ ρ_k. The interval inverts the test of θ = r (1 − ρ).

    Without the jackknife it is widened to hold for any bias of ρ up to `_usual_bias`.
    """
    effects = _total([(1.0, fit.ame(**options)), *_by_weight(fit, options, lags.treatment)])
    if doubt := without_interval(effects):
        return Row(doubt=doubt)
    if not lags.outcome:
        return Row([float(each) for each in tidy.numbers(effects, level).values()])
    persistence = _total(_by_weight(fit, options, lags.outcome))
    if doubt := without_interval(persistence):
        return Row(doubt=doubt)
    effect, rho = float(effects.value), float(persistence.value)
    bias, doubt = _usual_bias(fit, rho, estimator), _doubt(fit, persistence, estimator)
    most = float(persistence.interval(level)[1]) + bias
    # Factors can pull the sum of a unit root's lags well below 1, so there no ratio is given.
    understood = estimator.has_no_factors and not estimator.augment and most - bias < 1
    if most >= 1 and not (understood or (estimator.correction == "halves" and rho < 1)):
        return Row(
            doubt=f"There is no long-run effect to report: the coefficients of the outcome's lags "
            f"sum to {rho:.3f}, and may sum to {most:.3f}. From 1 on the effect never settles, so "
            "its interval is unbounded. Take the outcome's change, or use response() or horizons."
        )
    both = [effects, persistence]
    ratio = _linearised([effect / (1 - rho)], [[1 / (1 - rho), effect / (1 - rho) ** 2]], both)
    scale = float(ratio.se[0])

    def end(side: int, shift: float) -> float:
        centre = effect / (1 - rho - shift)

        def rejects(angles: np.ndarray) -> np.ndarray:
            """cos × (θ − r (1 − ρ)) for r = centre + scale × tan is finite for an infinite r."""
            cos, slope = np.cos(angles), centre * np.cos(angles) + scale * np.sin(angles)
            gap = _linearised(cos * effect - slope * (1 - rho - shift), np.c_[cos, slope], both)
            return np.min(-side * np.array(gap.interval(level)), axis=0)  # type: ignore[no-any-return]

        return centre + scale * math.tan(first_crossing(rejects, 0, side * math.pi / 2))

    tests = float(ratio.df[0]), float(effects.pvalue)
    if most >= 1:
        near = end(-1 if effect > 0 else 1, 0) if tests[1] < 1 - level else math.nan
        return Row(
            (effect / (1 - rho), scale, *tests, *(near, math.nan)[:: 1 if effect > 0 else -1]),
            f"The long-run effect's interval is unbounded: the coefficients of the outcome's lags "
            f"sum to {rho:.3f}, but may sum to {most:.3f}, and from 1 on the effect never settles.",
        )
    ends = [end(side, shift) for side in (-1, 1) for shift in {0, bias}]
    if doubt and not _has_slow_waves(fit, estimator):
        doubt += " The interval is widened for a bias of that size, but not for a larger one."
    return Row((effect / (1 - rho), scale, *tests, np.min(ends), np.max(ends)), doubt)


def response(
    fit: Fit,
    options: Mapping[str, Any],
    level: float,
    lags: Lags,
    estimator: Estimator,
    periods: int,
    lasting: bool,
) -> Row:
    """r_h = θ_h + Σ_k ρ_k r_{h−k}, or its running sum, with the delta method's interval."""
    count = periods + 1

    def delaying(weights: Weights) -> Float[np.ndarray, "count count"]:
        return sum(weight * np.eye(count, k=-lag) for lag, weight in weights.items())  # type: ignore[return-value]

    direct = [fit.ame(**options), *(fit.coefficient(k, **options) for k in lags.treatment)]
    carried = [fit.coefficient(k, **options) for k in lags.outcome]
    if doubt := next(filter(None, map(without_interval, direct + carried)), ""):
        return Row(doubt=doubt)
    dose = np.ones(count) if lasting else np.eye(count)[0]
    inputs = np.stack([dose, *(delaying(each) @ dose for each in lags.treatment.values())], 1)
    delays = [delaying(each) for each in lags.outcome.values()]
    system = np.eye(count) - sum(float(e.value) * m for e, m in zip(carried, delays, strict=True))
    path = np.linalg.solve(system, inputs @ [float(each.value) for each in direct])
    gradient = np.linalg.solve(system, np.column_stack([inputs, *(m @ path for m in delays)]))
    found = tidy.numbers(_linearised(path, gradient, direct + carried), level)
    if carried:
        sums = (sum(each.values()) for each in lags.outcome.values())
        doubt = _doubt(fit, _total(list(zip(sums, carried, strict=True))), estimator)
    return Row(list(found.values()), doubt)


def _by_weight(
    fit: Fit, options: Mapping[str, Any], controls: Mapping[int, Weights]
) -> list[tuple[float, Estimate]]:
    """How much a lasting change moves each control, and the summed coefficients of those alike."""
    alike = collections.defaultdict(list)
    for position, weights in controls.items():
        alike[sum(weights.values())].append(position)
    return [(weight, fit.coefficient(each, **options)) for weight, each in alike.items()]


def _total(terms: Sequence[tuple[float, Estimate]]) -> Estimate:
    weights, estimates = zip(*terms, strict=True)
    return entries(combine(np.array([weights]), estimates))[0]


def _linearised(values: Any, gradient: Any, estimates: Sequence[Estimate]) -> Estimate:
    """The delta method, with derivatives that are known already."""
    return dataclasses.replace(combine(np.asarray(gradient), estimates), value=np.asarray(values))  # type: ignore[arg-type]


def _usual_bias(fit: Fit, rho: float, estimator: Estimator) -> float:
    """Beside an intercept, least squares puts ρ too low by up to about (1 + 3ρ)/T, whatever N."""
    if estimator.correction == "halves":
        return 0
    dates = np.asarray(fit.observed).sum(axis=1)
    return float(max(1 + 3 * rho, 0) * np.mean(1 / dates[dates > 0]))


def _has_slow_waves(fit: Fit, estimator: Estimator) -> bool:
    return takes_dose_factors(estimator.augment) and bool(np.any(np.asarray(fit.model.extras_used)))


def _doubt(fit: Fit, persistence: Estimate, estimator: Estimator) -> str:
    rho = float(persistence.value)
    if _has_slow_waves(fit, estimator) and estimator.correction != "halves":
        return _SLOW_WAVES.format(rho=rho)
    if not (bias := _usual_bias(fit, rho, estimator)) > float(persistence.se):
        return ""
    return (
        f"With so few dates the sum of the outcome's lags, {rho:.3f}, may be too low by "
        f"{bias:.3f}, or by more if the factors move slowly, and the later effects too small. "
        f"{_HALVES} removes most of that."
    )
