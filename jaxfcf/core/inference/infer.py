"""From a linear form to an estimate: the one path that every target takes."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxfcf.core.inference.averages import Averages, Averaging
from jaxfcf.core.inference.clustered import Clustered, ClusteredSources
from jaxfcf.core.inference.common_sources import CommonPaperSources, CommonSources
from jaxfcf.core.inference.hac import AbstractPaperVariance
from jaxfcf.core.inference.intervals import Inference, inference_of
from jaxfcf.core.inference.joint import row_by_row
from jaxfcf.core.inference.scores import Scores
from jaxfcf.core.inference.sources import PaperSources, Sources
from jaxfcf.core.inference.targets import AbstractForm
from jaxfcf.core.inference.variance import AbstractVariance, Uncertainty
from jaxfcf.core.numerics import loops
from jaxfcf.core.numerics.records import Record
from jaxfcf.core.regression.model import Model


class Question(Record):
    """An average of a form, for each group and at each dose if there are any."""

    model: Model
    halves: tuple[Model, ...]  # the fits on two halves of the series, for the jackknife
    form: AbstractForm
    averaging: Averaging
    variance: AbstractVariance
    several_units: bool | None = eqx.field(static=True)  # None if only compiled code can tell
    groups: Int[Array, "#units #periods"] | None = None
    group_count: int = eqx.field(default=0, static=True)
    each_dose: bool = eqx.field(default=False, static=True)  # a curve, and not a sum over doses
    each_treatment: bool = eqx.field(default=False, static=True)

    def average(self, model: Model) -> Averages:
        cells = self.form.cells_served(self.model)
        averaging = self.averaging if cells is None else self.averaging.within(cells)
        return Averages(model, self.form, averaging)

    def scores(self, several_units: bool, joint: bool = False) -> Scores:
        """With one unit in the panel, "population" means "units"."""
        scope = self.averaging.scope
        scope = "units" if scope == "population" and not several_units else scope
        paper = isinstance(self.variance, AbstractPaperVariance)
        kind: type[Sources] = PaperSources if paper else Sources
        if isinstance(self.variance, Clustered):
            kind = ClusteredSources
        elif self.model.common_slopes:
            kind = CommonPaperSources if paper else CommonSources
        return kind(self.average(self.model), self.variance, scope, joint).scores()

    def mapped(self, function: Callable[["Question"], Any]) -> Any:
        """`function` of each single average, with the axes (outputs, doses) in front.

        Groups and doses run one at a time, so that memory does not grow with their number.
        """

        def of_group(code: Int[Array, ""]) -> Any:
            within = self.averaging.within(jnp.asarray(self.groups == code))
            return dataclasses.replace(self, averaging=within, groups=None).mapped(function)

        def at_dose(dose: Float[Array, ""]) -> Any:
            return function(dataclasses.replace(self, form=self.form.at(dose)))

        if self.groups is not None:
            codes = jnp.arange(self.group_count, dtype=self.groups.dtype)
            return jax.tree.map(lambda leaf: leaf[:, 0], jax.lax.map(of_group, codes))
        if not self.each_dose:
            return function(self)
        each = jax.lax.map(jax.checkpoint(at_dose), self.form.grid)
        return jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), each)


def infer(question: Question, joint: bool = False) -> Inference:
    """The estimates that a question asks for. `joint` keeps their scores."""

    def of_treatment(focus: Bool[Array, " treatments"]) -> Inference:
        form = dataclasses.replace(question.form, focus=focus)
        return infer(dataclasses.replace(question, form=form, each_treatment=False), joint)

    if question.each_treatment:
        return jax.lax.map(of_treatment, jnp.eye(len(question.model.design.doses), dtype=bool))  # type: ignore[no-any-return]
    estimate = question.mapped(lambda one: _single(one, joint))
    overall = question.averaging.by is None and question.groups is None
    return first_output(estimate) if overall else estimate


def _single(question: Question, joint: bool) -> Inference:
    """With the jackknife's halves A and B, the value is 2θ − (θ_A + θ_B)/2."""
    average, variance = question.average(question.model), question.variance
    value, defined = average.value()
    if question.halves:
        parts = [question.average(half).value() for half in question.halves]
        value = 2 * value - (parts[0][0] + parts[1][0]) / 2
        defined &= parts[0][1] & parts[1][1]

    def uncertainty(scores: Scores) -> Uncertainty:
        result = variance.uncertainty(scores)
        return result._replace(variance=jnp.where(measurable(scores), result.variance, jnp.nan))

    scores = question.scores(question.several_units is not False, joint)
    spread = question.averaging.scope == "population" and question.averaging.by != "unit"
    result = uncertainty(scores)
    if spread and question.several_units is None and not isinstance(variance, Clustered):
        alone = jnp.sum(average.given_weights > 0) == 1
        result = loops.rarely(alone, lambda: uncertainty(question.scores(False)), result)
    found = inference_of(value, defined, result)
    return found._replace(scores=row_by_row(scores)) if joint else found


def measurable(scores: Scores) -> Bool[Array, " outputs"] | bool:
    """One unit, or one cluster, says nothing of how they differ."""
    return True if scores.units is None else scores.units.df > 1e-6


def first_output(estimate: Inference) -> Inference:
    """The estimate without its first axis, which has length one."""
    return jax.tree.map(lambda leaf: leaf[0], estimate)
