"""The specifications next to a fit's own, and how far each moves the overall effects."""

import dataclasses
import enum
import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from scipy.special import stdtr

from jaxfcf.checks.assumptions import switches_on
from jaxfcf.checks.movement import Movement, missed_movement
from jaxfcf.checks.variants import Solution, Variant, components, orthonormal
from jaxfcf.core.baselines import unit_vectors
from jaxfcf.core.factors.roles import MOST_EXTRAS, SERIES_PER_FACTOR
from jaxfcf.core.regression.model import Model
from jaxfcf.core.regression.room import room_for_extras
from jaxfcf.runtime.precision import compiled

_MORE_FROM_DOSES = 4
MORE_FROM_RESIDUALS = 2
_MOST_ENTRIES = 2**23  # a larger regression is checked on units spread evenly over the panel
_LEAST_UNITS = 8  # with fewer, their spread is no measure of chance


class Neighbour(enum.Enum):
    """What is changed. The value is its name in a table."""

    AUGMENTED = "augmented"
    EVENT_STUDY = "residual factors instead"
    HALVES = "half-panel jackknife"
    UNIT_SLOPES = "unit slopes"
    POWER = "one more power of the dose"
    RESIDUALS = "more factors from the residuals"
    DOSES = "more factors from the doses"


class Written(NamedTuple):
    """A model's regression, written out."""

    y: Float[Array, "units periods"]
    scale: Float[Array, "units periods"]
    basic: Float[Array, "units _ periods"]
    extras: Float[Array, "units _ periods"]
    slopes: Float[Array, "units slopes periods"]
    instruments: Float[Array, "units _ periods"] | None
    effects: Float[Array, "units slopes treatments"]  # each overall effect's vector
    controls: Int[Array, "units controls"]  # which control each of the first slopes is, if any
    factors: Float[Array, "units width periods"]  # what the effect moves with
    doses: Float[Array, "units periods treatments"]
    room: Int[Array, " units"]  # for extra factors


class Settings(NamedTuple):
    """What the neighbours must know of the estimator and the sample."""

    common: bool
    degrees: Sequence[int | None]  # of each treatment's basis, if it is a polynomial
    from_doses: bool  # the extra factors are the doses' components
    residuals_apply: bool  # residual factors could be fitted
    corrected: bool  # by the half-panel jackknife
    series: Float[np.ndarray, "periods series"]  # those of `moving_series`
    outcome_lags: Sequence[int] = ()  # positions among the controls


class Move(NamedTuple):
    """The neighbour's estimate less the fit's, for each treatment and then the outcome's lags."""

    difference: Float[np.ndarray, " targets"]
    se: Float[np.ndarray, " targets"]
    pvalue: Float[np.ndarray, " targets"]


@compiled()
def written_out(model: Model) -> Written:
    """Absorbed effects are held as they were fitted. Common slopes' columns lose theirs too."""
    design, vectors, absorbed = model.design, model.regressors, model.regression.absorbed
    units, (shared, places) = len(model.observed), vectors.places()
    first_extra = vectors.factors.shape[1] + design.trend_count
    columns, rest = vectors.columns(units), []
    for each in filter(None, (vectors, model.instruments)):
        own = each.columns(units)[:, each.places()[1]].swapaxes(0, 1)
        if absorbed is not None and design.common:
            own -= absorbed.absorption.effects(design.scaled(own))[0]
        rest.append(own.swapaxes(0, 1))
    level, coef = columns[:, shared], model.regression.coef
    y = jnp.sum(coef[:, shared, None] * level, axis=1) + jnp.sum(coef[:, places, None] * rest[0], 1)
    effects = unit_vectors(design)[:, :, places]
    if not design.common:
        effects = jnp.where(design.varies[:, :, None], effects, jnp.nan)
    modifiers = vectors.width - vectors.factors.shape[1]
    controls = jnp.arange(-modifiers, vectors.control_count)[None].repeat(units, axis=0)
    return Written(
        y + model.regression.residuals,
        jnp.where(model.observed, design.scale, 0),
        level[:, :first_extra],
        level[:, first_extra:],
        rest[0],
        rest[1] if rest[1:] else None,
        jnp.moveaxis(effects, 0, 2),
        controls,
        columns[:, : vectors.width],
        jnp.moveaxis(design.doses, 0, 2),
        room_for_extras(design, model.factors.rank, model.selected is not None),
    )


class Neighbourhood:
    """A fit's own regression, on the units that it uses, and those next to it."""

    def __init__(self, written: Written, settings: Settings) -> None:
        used = np.asarray(written.scale).any(axis=1)
        if step := used.sum() * math.prod(written.slopes.shape[1:]) // _MOST_ENTRIES:
            rows = np.argsort(np.asarray(written.doses).std(axis=1)[:, 0])
            used[np.delete(rows[used[rows]], np.s_[:: step + 1])] = False
        self.settings = settings
        self.written = jax.tree.map(
            lambda leaf: np.asarray(leaf)[used].astype(float, copy=False), written
        )
        series = np.asarray(settings.series, float)
        self.series = series.reshape(len(series), len(used), -1)[:, used].transpose(1, 2, 0)
        self.seen = self.written.scale > 0
        self.own = self._own()
        self.extra_count = int(np.median(self.own.extras.any(axis=2).sum(axis=1)))
        # How many more of the doses' components a fit could take, up to those that are tried.
        spare = int(np.median(self.written.room)) - self.extra_count
        self.more_from_doses = max(min(_MORE_FROM_DOSES, spare, self._series_room), 0)

    def moves(self) -> dict[Neighbour, Move]:
        """Each neighbour that applies. One that cannot be computed has NaN."""
        by_unit = not self.own.common
        return {
            name: compared(self.own.solution, other, by_unit and name is Neighbour.POWER)
            for name, other in self._solutions()
        }

    def movement(self, position: int) -> Movement:
        """The test by date for one treatment. Shocks left in the residuals would only blur it."""
        solution = self._wider.solution
        known = ~np.isnan(solution.parts[position])
        return missed_movement(solution.weights[position, known], solution.errors[known])

    @cached_property
    def switches(self) -> bool:
        """Whether some treatment switches on and stays."""
        return any(switches_on(dose, self.seen) for dose in np.moveaxis(self.written.doses, 2, 0))

    @property
    def _series_room(self) -> int:
        return int(self.series[:, :, 0].size // SERIES_PER_FACTOR)

    @cached_property
    def _residual_count(self) -> int:
        count = min(MORE_FROM_RESIDUALS, len(self.seen) // _LEAST_UNITS)
        return count * self.settings.residuals_apply

    @cached_property
    def _wider(self) -> Variant:
        count = self._residual_count
        return self.own.with_residual_factors(count) if count else self.own

    def _own(self) -> Variant:
        written, scale = self.written, self.written.scale[:, None]
        basic, slopes = written.basic * scale, written.slopes * scale
        targets, count = written.effects, written.controls.shape[1]
        if self.settings.outcome_lags:
            lags = np.zeros(slopes.shape[:2])
            lags[:, :count] = np.isin(written.controls, self.settings.outcome_lags)
            targets = np.concatenate([targets, lags[:, :, None]], axis=2)
        if self.settings.common:  # a control that is one constant is each unit's intercept
            values = written.slopes.swapaxes(0, 1)[:count, self.seen]
            basic = np.concatenate([basic, slopes[:, :count][:, np.ptp(values, axis=1) == 0]], 1)
        basic = orthonormal(basic)
        return Variant(
            written.y * written.scale,
            written.scale,
            basic,
            orthonormal(written.extras * scale, basic),
            slopes,
            None if written.instruments is None else written.instruments * scale,
            targets,
            self.settings.common,
        )

    def _solutions(self) -> Iterator[tuple[Neighbour, Solution]]:
        own, settings = self.own, self.settings
        room = self._series_room
        from_residuals, switches = self._residual_count, self.switches
        if switches and settings.from_doses and from_residuals:
            pooled = dataclasses.replace(own, extras=own.extras[:, :0], common=True)
            yield Neighbour.EVENT_STUDY, pooled.with_residual_factors(from_residuals).solution
        # The halves of a dose that switches on are not alike, but lagged outcomes need the check.
        if not settings.corrected and (settings.outcome_lags or not switches):
            yield Neighbour.HALVES, self._halves()
        if own.common and own.slopes.shape[1] < own.y.shape[1]:
            yield Neighbour.UNIT_SLOPES, dataclasses.replace(own, common=False).solution
        if (bent := self._with_next_powers()) is not None:
            yield Neighbour.POWER, bent.solution
        if from_residuals:
            yield Neighbour.RESIDUALS, self._wider.solution
        # Under feedback, or with a dose that switches on, the doses' components do harm.
        if room > 1 and not (settings.corrected or settings.outcome_lags or switches):
            have = self.extra_count * settings.from_doses
            added = self.more_from_doses or min(_MORE_FROM_DOSES, room)
            total = have + added if have else min(MOST_EXTRAS, room)
            more = self._dose_components(self.seen, total)[have:]
            yield Neighbour.DOSES, own.with_factors(more).solution

    def _halves(self) -> Solution:
        """2θ − (θ_early + θ_late)/2. The doses' components are taken anew from each half."""
        own, seen = self.own, self.seen
        early = seen & (2 * np.cumsum(seen, axis=1) <= seen.sum(axis=1, keepdims=True))
        halves = []
        for cells in (early, seen & ~early):
            extras = own.extras
            if self.settings.from_doses and extras.shape[1]:
                found = self._dose_components(cells, extras.shape[1])
                in_use = extras.any(axis=2, keepdims=True)[:, : len(found)]
                extras = found[None] * own.scale[:, None] * in_use
            halves.append(own.on(cells, extras).solution)
        whole, (first, second) = own.solution, halves
        return whole._replace(
            parts=2 * whole.parts - (first.parts + second.parts) / 2,
            weights=2 * whole.weights - (first.weights + second.weights) / 2,
        )

    def _dose_components(self, cells: Bool[np.ndarray, "units periods"], count: int) -> np.ndarray:
        known = cells[:, None] & np.isfinite(self.series)
        values = np.where(known, self.series, 0)
        means = values.sum(axis=2, keepdims=True) / np.maximum(known.sum(axis=2, keepdims=True), 1)
        centred = np.where(
            known & (np.abs(values - means) > 1e-12 * np.abs(means)), values - means, 0
        )
        return components(centred.reshape(-1, cells.shape[1]), count)

    def _with_next_powers(self) -> Variant | None:
        """Each polynomial gets one more term, times each factor that the effect moves with."""
        own, factors, bent = self.own, self.written.factors, None
        shares = self.seen / self.seen.sum(axis=1, keepdims=True)
        for position, degree in enumerate(self.settings.degrees):
            dose = self.written.doses[:, :, position]
            if degree is None or own.instruments is not None:
                continue
            if len(np.unique(dose[self.seen])) <= degree + 1:
                continue
            centred = dose - np.mean(dose, axis=None if own.common else 1, keepdims=True)
            slope = (degree + 1) * centred**degree * shares
            targets = np.zeros((*factors.shape[:2], own.targets.shape[2]))
            targets[:, :, position] = np.sum(factors * slope[:, None], axis=2)
            bent = (bent or own).with_slopes(factors * centred[:, None] ** (degree + 1), targets)
        return bent


def compared(own: Solution, other: Solution, evenly: bool = False) -> Move:
    """The difference over the units that both can fit, if those are at least half.

    `evenly` is for units with slopes of their own. The test then counts each unit's change in its
    own standard errors, so that a few noisy units do not hide what all the others show.
    """
    changes = other.parts - own.parts
    known = ~np.isnan(changes)
    known &= 2 * known.sum(axis=1, keepdims=True) >= known.shape[1]
    moved = np.where(known[:, :, None], other.weights - own.weights, 0)
    move = _mean_change(changes, moved * other.errors[None], known)
    if not evenly:
        return move
    sizes = np.linalg.norm(moved, axis=2)
    sizes = np.where(sizes > 1e-6 * np.linalg.norm(own.weights, axis=2), sizes, np.inf)
    even = _mean_change(changes / sizes, moved * other.errors[None] / sizes[:, :, None], known)
    return move._replace(pvalue=even.pvalue)


def _mean_change(
    changes: Float[np.ndarray, "targets units"],
    scores: Float[np.ndarray, "targets units periods"],
    known: Bool[np.ndarray, "targets units"],
) -> Move:
    """Chance is measured twice, and the larger p-value counts.

    The spread over the units allows for any correlation over time, and that over the dates for any
    between neighbouring units.
    """
    units = np.where(known.any(axis=1), known.sum(axis=1), np.nan)
    difference = np.where(known, changes, 0).sum(axis=1) / units
    by_date = scores.sum(axis=1)[:, scores.any(axis=(0, 1))] / units[:, None]
    dates = max(by_date.shape[1], 1)
    measures = [(np.sum(by_date**2, axis=1), np.full(len(units), max(dates - 1, 1)))]
    if known.shape[1] >= _LEAST_UNITS:
        spread = np.sum(np.where(known, changes - difference[:, None], 0) ** 2, axis=1)
        measures.append((spread / (units * (units - 1)), units - 1))
    else:
        count = max(int(0.4 * dates ** (2 / 3)), 1)
        waves = np.cos(
            np.pi / dates * np.outer(np.arange(by_date.shape[1]) + 0.5, range(1, count + 1))
        )
        measures.append((2 * np.mean((by_date @ waves) ** 2, axis=1), np.full(len(units), count)))
    variances, df = (np.stack(each) for each in zip(*measures, strict=True))
    errors = np.sqrt(variances)
    statistics = np.abs(difference)[None] / np.where(errors == 0, np.inf, errors)
    return Move(difference, errors.max(axis=0), 2 * stdtr(df, -statistics).max(axis=0))
