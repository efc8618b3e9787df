"""Functions, combinations and tests of estimates, with errors from their scores."""

import dataclasses
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Int

from jaxfcf.arrays.estimates import Estimate, origin_of
from jaxfcf.arrays.origins import Origin, Shape, require_alike
from jaxfcf.core.inference.contrasts import (
    JointTest,
    Positions,
    contrast_pairs,
    joint_tests,
    without_ties,
)
from jaxfcf.core.inference.intervals import Inference
from jaxfcf.core.inference.joint import combination
from jaxfcf.core.inference.scores import Scores
from jaxfcf.errors import InputError
from jaxfcf.runtime.precision import compiled, require_x64_for_float64


def delta(function: Callable[..., ArrayLike], *estimates: Estimate) -> Estimate:
    """A differentiable function of estimates, with its standard error, by the delta method.

    `function` takes the estimates' values, and returns a number or an array. The estimates may
    come from different fits, but must be for the same units and dates, with the same variance.
    The interval is poor where the function bends sharply within it, as a ratio does whose
    denominator may be zero.

    Examples:
        >>> ratio = fcf.delta(lambda a, b: a / b, fit.effect(fit.dose + 1), fit.ame())
        >>> round(float(ratio.value), 6)
        1.0
    """
    if not callable(function):
        raise InputError(f"delta takes a function first, and then estimates, not {function!r}.")
    parts = _with_scores(estimates)
    require_x64_for_float64([part.value for part in parts])
    values = [jnp.asarray(part.value) for part in parts]

    def flat(*values: Array) -> tuple[Array, Array]:
        try:
            result = jnp.asarray(function(*values), values[0].dtype)
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
            raise InputError(
                "delta could not differentiate the function. Write it with jax.numpy in place of "
                "NumPy or math, and without float()."
            ) from error
        return result.reshape(-1), result

    jacobians, value = jax.jacfwd(flat, tuple(range(len(values))), has_aux=True)(*values)
    matrices = [jacobian.reshape(value.size, -1) for jacobian in jacobians]
    return _combined(parts, matrices, value.reshape(-1), value.shape, False)


def combine(matrix: ArrayLike, estimates: Sequence[Estimate], same_dates: bool = False) -> Estimate:
    """Σ_k matrix[m, k] estimates[k] for each m, entry by entry. It has a new first axis.

    `same_dates` runs all rows' long-run variances over the same dates, for joint draws.
    """
    estimates = _with_scores(estimates)
    matrix, shape = np.asarray(matrix, estimates[0].value.dtype), estimates[0].value.shape
    columns = list(matrix.T[:, :, None])
    return _combined(estimates, columns, None, (len(matrix), *shape), same_dates)


def along_first_axis(matrix: ArrayLike, estimate: Estimate) -> Estimate:
    """Σ_k matrix[m, k] estimate[k] for each m."""
    matrix = jnp.asarray(matrix, estimate.value.dtype)
    shape = (len(matrix), *estimate.value.shape[1:])
    return _combined(_with_scores([estimate]), [matrix], None, shape, False)


def entries(estimate: Estimate) -> list[Estimate]:
    """The estimates along the first axis, each with its own scores. They must not be traced."""
    whole = jax.tree.map(np.asarray, *_with_scores([estimate]))
    return [jax.tree.map(lambda a, k=k: a[k, ...], whole) for k in range(len(whole.value))]


def scores_of(estimate: Estimate) -> Scores:
    """An estimate's scores, with a row for each value."""
    return _rows(origin_of(estimate))


def contrasted(
    estimate: Estimate, contrast: str, among: Int[np.ndarray, " compared"] | None = None
) -> Estimate | JointTest:
    """The contrast between the estimates along the first axis, or those at some positions."""
    among = np.arange(len(estimate.value)) if among is None else among
    first, second = np.transpose(contrast_pairs(contrast, len(among)))
    each = (among[:, None] == np.arange(len(estimate.value))).astype(float)
    differences = each[second] - each[first]
    if contrast == "equal":
        return joint_test(differences, estimate)
    found = along_first_axis(differences, estimate)
    return _without_ties(found, estimate.se, among[first], among[second])


def joint_test(matrix: ArrayLike, estimate: Estimate) -> JointTest:
    """The test that matrix @ estimate is zero, for each entry of any later axes."""
    return _tests(jnp.asarray(matrix, estimate.value.dtype), *_with_scores([estimate]))


def _with_scores(estimates: Sequence[Estimate]) -> list[Estimate]:
    """The estimates with their scores written out, once it is clear that they can be combined."""
    if not estimates or not all(isinstance(each, Estimate) for each in estimates):
        raise InputError(
            "delta takes estimates such as fit.ame(). A table's rows have no scores: ask "
            "result.fit, or result.fits[horizon], for the estimates."
        )
    require_alike(origins := [origin_of(each) for each in estimates])
    return [dataclasses.replace(e, origin=o) for e, o in zip(estimates, origins, strict=True)]


@compiled("shape", "same_dates")
def _combined(
    estimates: Sequence[Estimate],
    matrices: list,
    value: Array | None,
    shape: Shape,
    same_dates: bool,
) -> Estimate:
    parts = [Inference(e.value, e.se, e.df, scores=origin_of(e).rows) for e in estimates]
    origin = origin_of(estimates[0])
    found = combination(parts, matrices, origin.variance, value, same_dates)
    numbers = jax.tree.map(lambda leaf: leaf.reshape((*shape, *leaf.shape[1:])), found[:5])
    return Estimate(*numbers, estimates[0].normal, origin=origin.holding(found.scores, shape))  # type: ignore[arg-type, misc]


@compiled()
def _rows(origin: Origin) -> Scores:
    return origin.rows


@compiled()
def _without_ties(found: Estimate, se: Array, first: Positions, second: Positions) -> Estimate:
    kept = without_ties(Inference(found.value, found.se, found.df, found.pivots), se, first, second)
    return dataclasses.replace(found, se=kept.se, df=kept.df, pivots=kept.pivots)


@compiled()
def _tests(matrix: Array, estimate: Estimate) -> JointTest:
    origin = origin_of(estimate)
    return joint_tests(matrix, estimate.value, estimate.se, origin.rows, origin.variance)
