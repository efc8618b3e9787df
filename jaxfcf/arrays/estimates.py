"""An estimate, with its intervals and p-values."""

import dataclasses
import math
from typing import Any

import equinox as eqx
import jax
from jaxtyping import Array, Float, PyTree

from jaxfcf.arrays.origins import Origin, Shape, as_rows, keeps_scores
from jaxfcf.core.inference import intervals
from jaxfcf.core.inference.covariance import covariance
from jaxfcf.core.inference.hac import AbstractPaperVariance
from jaxfcf.core.inference.infer import Question, first_output, infer
from jaxfcf.core.inference.intervals import Inference, Values
from jaxfcf.core.inference.student import known_interval, known_pvalue
from jaxfcf.core.inference.variance import AbstractVariance
from jaxfcf.core.validation import require_level
from jaxfcf.errors import InputError
from jaxfcf.runtime.exporting import export_package, exportable
from jaxfcf.runtime.precision import KeepsPrecision, compiled, is_concrete, require_x64_for_float64

export_package("jaxfcf.core")

_pvalue = compiled("normal")(intervals.pvalue)
_interval = compiled("normal", "level")(intervals.interval)
_band = compiled("level")(intervals.band)


@exportable
class Estimate(KeepsPrecision, eqx.Module):
    """A value and its standard error. NaN marks a unit or date that has none.

    `df` is infinite where critical values are normal. A bootstrap also gives `pivots`, its
    draws of (estimate − truth) / standard error; intervals and p-values then come from those.

    It is a pytree, and carries its scores, from which `delta` and `covariance` work.

    Examples:
        >>> estimate = fit.ame()
        >>> low, high = estimate.interval(0.9)
        >>> bool(low < estimate.value < high)
        True
    """

    value: Values
    se: Values
    df: Values
    pivots: Float[Array, "*shape draws"] | None = None
    product_se: Values | None = None  # of a second-order error that only a band allows for
    normal: bool = eqx.field(default=False, static=True)
    origin: Origin | None = eqx.field(default=None, repr=False, kw_only=True)

    @property
    def pvalue(self) -> Values:
        """The two-sided p-value of the hypothesis that the true value is zero."""
        if self._is_known_student:
            return known_pvalue(self.value, self.se, self.df)
        return _pvalue(self._numbers, self.normal)

    def interval(self, level: float = 0.95) -> tuple[Values, Values]:
        """(low, high), which covers each true value with probability `level`."""
        require_level(level)
        if self._is_known_student:
            return known_interval(self.value, self.se, self.df, float(level))
        return _interval(self._numbers, self.normal, float(level))

    def band(self, level: float = 0.95) -> tuple[Values, Values]:
        """(low, high), which covers all true values along the last axis at once."""
        require_level(level)
        if self.pivots is None:
            raise InputError("A uniform band needs joint draws. Pass variance=Bootstrap(key).")
        if self.value.ndim == 0:
            raise InputError("A band needs a grid of doses or by=. For one value use interval().")
        return _band(self._numbers, float(level))

    def covariance(self) -> Float[Array, "*batch count count"]:
        """The covariance matrix of the values along the last axis. Its diagonal is se².

        For an interval of a combination use `delta`, which also finds the degrees of freedom.

        Examples:
            >>> fit.curve(np.array([0.0, 0.5, 1.0])).covariance().shape
            (3, 3)
        """
        if self.value.ndim == 0:
            raise InputError("A covariance needs a grid of doses or by=. For one value use se**2.")
        return _covariance(self.se, origin_of(self))

    def without_scores(self) -> "Estimate":
        """The same numbers. Return this from vmap over many panels, where scores take memory."""
        return dataclasses.replace(self, origin=None)

    @property
    def _numbers(self) -> Inference:
        return Inference(self.value, self.se, self.df, self.pivots, self.product_se)

    @property
    def _is_known_student(self) -> bool:
        require_x64_for_float64(self._numbers)
        return self.pivots is None and is_concrete(self._numbers)


def origin_of(estimate: Estimate) -> Origin:
    """An estimate's origin, with its scores written out."""
    if estimate.origin is None:
        raise InputError(
            "An estimate has no scores: it was made by hand, or by map_fits or without_scores(). "
            "Use the estimate that the fit gave."
        )
    if estimate.origin.clusters.shape != estimate.value.shape:
        raise InputError(
            f"An estimate has values of shape {estimate.value.shape}, but the scores of "
            f"{estimate.origin.clusters.shape}. Use delta to pick or change values."
        )
    return estimate.origin.written_out()


def estimate_of(
    found: Inference, variance: AbstractVariance, panel: Shape, clusters: Any = None
) -> Estimate:
    """The public form of what a kernel found on a panel of shape (N, T)."""
    origin, shape = Origin.of(found.value, variance, panel, clusters), found.value.shape
    origin = origin.holding(as_rows(found.scores, shape), shape)
    return Estimate(*found[:5], isinstance(variance, AbstractPaperVariance), origin=origin)


def answer(question: Question, single: bool = False) -> Estimate:
    """The estimate that a question asks for. `single` drops a first axis of length one."""
    estimate = _answer(question, single, joint := keeps_scores(question))
    if joint:
        return estimate
    assert estimate.origin is not None
    origin = dataclasses.replace(estimate.origin, scores=question)
    return dataclasses.replace(estimate, origin=origin)


def without_scores(tree: PyTree) -> PyTree:
    """The tree, with each estimate in it cut down to its numbers."""

    def is_estimate(node: Any) -> bool:
        return isinstance(node, Estimate)

    return jax.tree.map(
        lambda node: node.without_scores() if is_estimate(node) else node, tree, is_leaf=is_estimate
    )


@compiled("single", "joint")
def _answer(question: Question, single: bool, joint: bool) -> Estimate:
    found = infer(question, joint)
    panel, averaging = question.model.observed.shape, question.averaging
    clusters = (averaging.clusters, averaging.cluster_keys)
    return estimate_of(first_output(found) if single else found, question.variance, panel, clusters)


@compiled()
def _covariance(se: Values, origin: Origin) -> Float[Array, "*batch count count"]:
    *batch, count = se.shape
    rows = (se.ravel(), origin.rows)
    rows = jax.tree.map(lambda leaf: leaf.reshape(math.prod(batch), count, *leaf.shape[1:]), rows)
    found = jax.lax.map(lambda row: covariance(row[0], row[1], origin.variance), rows)
    return found.reshape(*batch, count, count)  # type: ignore[no-any-return]
