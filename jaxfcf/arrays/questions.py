"""A fit, and the questions that it answers."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any, Literal, Unpack

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxfcf.arrays.estimates import Estimate, answer
from jaxfcf.arrays.groups import checked_groups, splits_units
from jaxfcf.arrays.inputs import as_numbers
from jaxfcf.arrays.joint import contrasted
from jaxfcf.arrays.options import (
    Options,
    checked_averaging,
    checked_doses,
    checked_policy,
    checked_treatment,
    in_precision_of,
)
from jaxfcf.checks.doubts import gaps, low_support, of_contrasts, warn
from jaxfcf.core.factors.source import Factors
from jaxfcf.core.inference.clustered import Clustered
from jaxfcf.core.inference.ewc import EWC
from jaxfcf.core.inference.infer import Question
from jaxfcf.core.inference.targets import (
    AbstractForm,
    Coefficients,
    Doses,
    Marginal,
    Modified,
    Policy,
)
from jaxfcf.core.inference.variance import AbstractVariance
from jaxfcf.core.regression.first_stage import first_stage_statistic
from jaxfcf.core.regression.model import Cells, Model
from jaxfcf.core.validation import require_count, require_flag, require_instance
from jaxfcf.errors import InputError
from jaxfcf.runtime import exportable
from jaxfcf.runtime.precision import KeepsPrecision, compiled, is_concrete
from jaxfcf.wording import Message

By = Literal["unit", "time"] | Int[ArrayLike, "*cells"] | None


@exportable
class Fit(KeepsPrecision, eqx.Module):
    """The result of `fit`: a pytree, so it passes through jit, vmap and grad.

    Every target is averaged overall (`by=None`), over each unit's dates (`by="unit"`), over each
    date's units (`by="time"`), or over groups, if `by` holds a group number from 0 for each unit,
    date or cell. It takes these options:

    - `scope`: the truth that intervals are for. "population": units and dates like these.
      "units": these units, over dates like these. "sample": these units at these dates.
    - `unit_weights`: (N,) weights for the average over units.
    - `trim`: the share of units cut from each end of the overall average.
    - `pooled`: by date, use the mean coefficients γ̄ in place of each unit's own.
    - `at`: the position, or positions, of the only units or dates to compute.
    - `where`: a mask of the units, dates or cells to average.
    - `cluster`: (N,) numbers of the clusters in which units are drawn. `Clustered` also takes a
      tuple of two keys, each (N,), (N, T) or "time".
    - `treatment`: the position of the one that is asked about, if there are several. The others
      stay as observed. Without it `ame` has a first axis of treatments, for `contrast` to compare.
    - `contrast`: compare the groups. "reference" gives each less the first, and "pairwise" each
      less every earlier one. "equal" gives a test that all are equal, in place of an estimate:
      its `statistic`, `restrictions`, `df` and `pvalue`.

    Examples:
        >>> halves = np.arange(len(y))[:, None] % 2
        >>> fit.ame(halves).value.shape
        (2,)
        >>> difference = fit.ame(halves, contrast="reference")
    """

    model: Model
    halves: tuple[Model, ...]  # the fits on each half of the series, for the jackknife
    several_units: bool | None = eqx.field(static=True)  # None if only compiled code can tell

    @property
    def _known_balanced(self) -> bool:
        """Whether compiled code may assume that every cell is observed."""
        return False

    @property
    def rank(self) -> Int[Array, ""]:
        """The number of factors, not counting a constant one."""
        return self.model.factors.rank

    @property
    def status(self) -> Int[Array, " units"]:
        """A `Status` code for each unit: 0 where it is usable."""
        return self.model.regression.status

    @property
    def factors(self) -> Factors:
        """The factors (`.values`, (T, R)), with their `.loadings` and `.eigenvalues`."""
        return self.model.factors

    @property
    def observed(self) -> Bool[Array, "units periods"]:
        """The cells that the estimates use."""
        return self.model.observed

    @property
    def dose(self) -> Float[Array, "units periods *treatments"]:
        """d, with a finite stand-in at cells not in use. A policy built on it has no NaN."""
        return _dose(self.model.design.doses)

    @property
    def coef(self) -> Float[Array, "units size"]:
        """γ̂_i = (β_i0, …, β_iJ, α_i), with NaN for a unit left out and 0 for a redundant column.

        Each β_ij runs over the factors and then the modifiers. α_i runs over the controls, the
        absorbed trends and the extra factors.
        If a rule chose the rank under jit or vmap, each β_ij is padded with zeros to `max_rank`.
        """
        return _coef(self.model)

    @property
    def residuals(self) -> Cells:
        """û_it, with NaN at cells not in use."""
        return _masked(self.model, self.model.regression.residuals)

    @property
    def first_stage(self) -> Float[Array, " units"]:
        """Each unit's Cragg–Donald F statistic. Below 10, its instruments are weak."""
        if self.model.instruments is None:
            raise InputError("This fit has no first stage. Pass instrument= to fit one.")
        return _first_stage(self.model)

    def ame(
        self, by: By = None, variance: AbstractVariance = EWC(), **options: Unpack[Options]
    ) -> Estimate:
        """The average marginal effect: the mean of ∂y_it/∂d at the observed doses."""
        treatment = checked_treatment(self.model, options.get("treatment"), needed=False)
        form = Marginal(focus=self._focus(treatment))
        return _estimate(self, form, by, variance, options, each_treatment=treatment is None)

    def effect_curve(
        self,
        grid: Float[ArrayLike, " values"],
        by: By = None,
        variance: AbstractVariance = EWC(),
        *,
        modifier: int = 0,
        **options: Unpack[Options],
    ) -> Estimate:
        """`ame`, with the modifier at that position set to each value, along a last axis."""
        modifiers = self.model.regressors.modifiers
        if modifiers is None:
            raise InputError("This fit has no modifier. Pass modifiers= to fit one.")
        require_count("modifier", modifier, least=0)
        if modifier >= len(modifiers):
            raise InputError(f"modifier must be a position below {len(modifiers)}, not {modifier}.")
        focus = self._focus(checked_treatment(self.model, options.get("treatment")))
        form = Modified(int(modifier), checked_doses(self.model, grid, 0, None), focus=focus)
        return _estimate(self, form, by, variance, options, each_dose=np.ndim(grid) > 0)

    def curve(
        self,
        grid: Float[ArrayLike, " doses"],
        by: By = None,
        derivative: int = 0,
        variance: AbstractVariance = EWC(),
        *,
        controls: bool = True,
        local: bool = False,
        **options: Unpack[Options],
    ) -> Estimate:
        """The mean of y_it(d), or of a derivative of it, at each dose. The grid is the last axis.

        Each cell keeps its own controls, so the curve is on the scale of y; `controls=False` sets
        them to zero. A single number as `grid` adds no axis. `local=True` averages, at each dose,
        only the units that were seen both at or below it and at or above it.
        """
        grid = as_numbers("grid", grid)
        require_flag("local", local)
        form = self._doses(grid, np.ones(np.shape(grid)), derivative, controls, options)
        form = dataclasses.replace(form, local=bool(local))
        return _estimate(self, form, by, variance, options, each_dose=np.ndim(grid) > 0)

    def integral(
        self,
        grid: Float[ArrayLike, " doses"],
        weights: Float[ArrayLike, " doses"],
        by: By = None,
        derivative: int = 0,
        variance: AbstractVariance = EWC(),
        *,
        controls: bool = True,
        **options: Unpack[Options],
    ) -> Estimate:
        """Σ_g weights_g curve(grid_g). The weights are used as given, and not normalised."""
        form = self._doses(grid, weights, derivative, controls, options)
        return _estimate(self, form, by, variance, options)

    def effect(
        self,
        d_new: Float[ArrayLike, "#units #periods"],
        by: By = None,
        variance: AbstractVariance = EWC(),
        **options: Unpack[Options],
    ) -> Estimate:
        """The mean of y_it(d_new) − y_it(d). `d_new` broadcasts to (N, T), or (N, T, M)."""
        form = Policy(checked_policy(self.model, d_new, options.get("treatment")))
        return _estimate(self, form, by, variance, options)

    def coefficient(
        self,
        control: int | Sequence[int],
        by: By = None,
        variance: AbstractVariance = EWC(),
        **options: Unpack[Options],
    ) -> Estimate:
        """The mean of α_i for the control at this position, or of its sum over several controls.

        A unit in which the control cannot be told from other columns is left out.
        """
        count, positions = len(self.model.controls), np.atleast_1d(control)
        if positions.dtype.kind not in "iu" or not np.isin(positions, range(count)).all():
            raise InputError(f"control must be a position below {count}, not {control!r}.")
        if self.model.selected is not None:
            raise InputError(
                "The lasso leaves controls out, so their coefficients have no valid interval. "
                "Fit without it."
            )
        weights = np.isin(range(count), positions).astype(self.model.controls.dtype)
        return _estimate(self, Coefficients(weights), by, variance, options)  # type: ignore[arg-type]

    def predict(
        self, d_new: Float[ArrayLike, "#units #periods"], *, treatment: int | None = None
    ) -> Cells:
        """γ̂_i′ w_it(d_new), with NaN at cells not in use. Add `residuals` to keep each shock."""
        return _predict(
            self.model, self.halves, Policy(checked_policy(self.model, d_new, treatment))
        )

    def _focus(self, treatment: int | None) -> Any:
        count = len(self.model.design.doses)
        return None if count == 1 or treatment is None else np.arange(count) == treatment

    def _doses(
        self, grid: Any, weights: Any, derivative: int, controls: bool, options: Any
    ) -> Doses:
        treatment = checked_treatment(self.model, options.get("treatment"))
        require_count("derivative", derivative, least=0)
        require_flag("controls", controls)
        doses = checked_doses(self.model, grid, derivative, treatment)
        grid, weights = as_numbers("grid", grid), as_numbers("weights", weights)
        masses = in_precision_of(self.model, "weights", weights, finite=True).reshape(-1)
        if np.shape(weights) != np.shape(grid):
            raise InputError(
                f"weights has shape {np.shape(weights)}, but one weight for each dose of the grid, "
                f"shape {np.shape(grid)}, was expected."
            )
        return Doses(doses, masses, derivative, controls, focus=self._focus(treatment))


def _estimate(
    fit: Fit,
    form: AbstractForm,
    by: By,
    variance: AbstractVariance,
    options: Any,
    each_dose: bool = False,
    each_treatment: bool = False,
) -> Any:
    require_instance("variance", variance, AbstractVariance, 'EWC() or HAC("qs")')
    averaging = checked_averaging(fit.model, by, options, isinstance(variance, Clustered))
    if fit._known_balanced and by is None:
        averaging = dataclasses.replace(averaging, same_dates=True)
    groups, count = checked_groups(fit.model, by)
    spread = averaging.by != "unit" and averaging.scope == "population"
    weights, several_units = averaging.unit_weights, fit.several_units
    units, dates = fit.observed.shape
    if is_concrete((fit.observed, weights)):
        used = np.asarray(fit.observed)
        used = used if weights is None else used[np.asarray(weights) > 0]
        dates, units = (int(used.any(axis).sum()) for axis in (0, 1))
        several_units = units > 1
    elif weights is not None and several_units:
        several_units = None  # the weights may leave just one
    variance.require_enough(dates, units if spread else None)
    axes = (groups, count, each_dose, each_treatment)
    question = Question(fit.model, fit.halves, form, averaging, variance, several_units, *axes)
    single = options.get("at") is not None and np.ndim(options["at"]) == 0
    if each_treatment and (single or (options.get("contrast") and by is not None)):
        checked_treatment(fit.model, None)
    if options.get("contrast") and by is None and not each_treatment:
        raise InputError("A contrast compares groups. Pass by= with it.")
    estimate = answer(question, single)
    if is_concrete((estimate, question)):
        for doubt in _doubts(question, estimate):
            warn(doubt)
    if not options.get("contrast"):
        return estimate
    found = contrasted(estimate, options["contrast"])
    if is_concrete((estimate, found)):
        of_units = averaging.by == "unit" or (groups is not None and splits_units(groups))
        for doubt in of_contrasts(estimate, found, fit.model.common_slopes and of_units):
            warn(doubt)
    return found


def _doubts(question: Question, estimate: Estimate) -> Iterator[Message]:
    """What a direct call says of groups without an answer, and of a curve with low support."""
    model, form, averaging = question.model, question.form, question.averaging
    if question.groups is not None:
        count, each = question.group_count, len(form.grid) if question.each_dose else 1
        yield from gaps(estimate, lambda at: f"group {np.unique(at // each % count).tolist()}")
    elif averaging.where is not None and averaging.by is None:
        yield from gaps(estimate, lambda _: "the cells of where=")
    if not question.each_dose or averaging.by == "unit" or model.common_slopes:
        return
    if isinstance(form, Doses) and not form.local:
        treatment = 0 if form.focus is None else np.argmax(form.focus)
        used = np.asarray(model.observed) & (averaging.where is None or np.asarray(averaging.where))
        doses, seen = (
            np.asarray(form.doses),
            np.asarray(model.design.doses)[treatment, used.any(axis=1)],
        )
        inside = (seen.min(axis=1)[:, None] <= doses) & (doses <= seen.max(axis=1)[:, None])
        yield from low_support(inside.sum(axis=0) / max(len(seen), 1), doses)


_first_stage = compiled()(first_stage_statistic)


@compiled()
def _dose(doses: Float[Array, "treatments units periods"]) -> Float[Array, "units periods *each"]:
    return doses[0] if len(doses) == 1 else jnp.moveaxis(doses, 0, 2)


@compiled()
def _coef(model: Model) -> Float[Array, "units size"]:
    beta, alpha = model.coefficients()
    coef = jnp.concatenate([model.reported(beta).reshape(len(beta), -1), alpha], axis=1)
    return jnp.where(model.usable[:, None], coef, jnp.nan)


@compiled()
def _masked(model: Model, cells: Cells) -> Cells:
    return jnp.where(model.observed, cells, jnp.nan)


@compiled()
def _predict(model: Model, halves: tuple[Model, ...], policy: Policy) -> Cells:
    def predicted(part: Model) -> Cells:
        return _masked(part, part.values(part.regressors) + part.values(policy.own_vectors(part)))

    if not halves:
        return predicted(model)
    return 2 * predicted(model) - (predicted(halves[0]) + predicted(halves[1])) / 2
