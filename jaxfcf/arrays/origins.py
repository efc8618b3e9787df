"""What an estimate keeps so that it can be combined with others."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxfcf.core.inference.infer import Question, infer
from jaxfcf.core.inference.scores import Scores
from jaxfcf.core.inference.variance import AbstractVariance
from jaxfcf.core.numerics.records import Record
from jaxfcf.errors import InputError
from jaxfcf.runtime.exporting import exportable
from jaxfcf.runtime.precision import compiled, is_concrete

Shape = tuple[int, ...]

_MOST_SCORES = 2**20
_MOST_PAIRED_UNITS = 256  # with common slopes, each unit's effect has a score for every other unit


@exportable
class Origin(Record):
    """An estimate's scores, and the settings that say what they can be combined with.

    Every array starts with the axes of the estimate's value, so a tree map that picks or stacks
    values does the same to their scores. Where scores would take far more memory than the fit, as
    for a curve on a large panel, the `Question` stands in for them.
    """

    scores: Scores | Question | None
    settings: AbstractVariance  # with its keys as plain numbers
    clusters: Float[Array, "*shape"]  # a checksum of them
    panel: Shape = eqx.field(static=True)  # (N, T)
    generators: tuple[Any, ...] = eqx.field(static=True)  # for each leaf of the settings, or None

    @classmethod
    def of(cls, value: Array, variance: AbstractVariance, panel: Shape, clusters: Any) -> "Origin":
        """That of these values, as yet without scores."""
        leaves, structure = jax.tree.flatten(variance)
        generators = tuple(jax.random.key_impl(each) if _is_key(each) else None for each in leaves)
        plain = [jax.random.key_data(each) if _is_key(each) else each for each in leaves]
        single = cls(
            None,
            structure.unflatten(plain),  # type: ignore[attr-defined]
            _checksum(clusters, value),
            panel,
            generators,
        )
        return _repeated(single, value.shape)  # type: ignore[no-any-return]

    def holding(self, scores: Scores | None, shape: Shape) -> "Origin":
        """The same settings, for values of this shape that have these scores, one row each."""
        rows = _with_dates_as(self.clusters.dtype, scores)
        rows = jax.tree.map(lambda leaf: leaf.reshape((*shape, *leaf.shape[1:])), rows)
        return dataclasses.replace(_repeated(self._single, shape), scores=rows)  # type: ignore[no-any-return]

    def written_out(self) -> "Origin":
        """With scores in place of a question."""
        return _written_out(self) if isinstance(self.scores, Question) else self

    @property
    def rows(self) -> Scores:
        """The scores, with a row for each value."""
        axes, count = self.clusters.ndim, self.clusters.size
        rows = jax.tree.map(lambda leaf: leaf.reshape(count, *leaf.shape[axes:]), self.scores)
        return _with_dates_as(bool, rows)  # type: ignore[no-any-return]

    @property
    def variance(self) -> AbstractVariance:
        leaves, structure = jax.tree.flatten(self._single.settings)
        return structure.unflatten(  # type: ignore[attr-defined]
            leaf if impl is None else jax.random.wrap_key_data(jnp.uint32(leaf), impl=impl)
            for leaf, impl in zip(leaves, self.generators, strict=True)
        )

    @property
    def _single(self) -> "Origin":
        first = (0,) * self.clusters.ndim
        return jax.tree.map(lambda leaf: leaf[first], dataclasses.replace(self, scores=None))  # type: ignore[no-any-return]


def keeps_scores(question: Question) -> bool:
    """Whether an answer's scores are few enough to be computed with it."""
    model, by = question.model, question.averaging.by
    units, periods = model.observed.shape
    if by == "unit" and model.common_slopes and units > _MOST_PAIRED_UNITS:
        return False
    averages = max(question.group_count, 1)
    averages *= len(question.form.grid) if question.each_dose else 1
    averages *= len(model.design.doses) if question.each_treatment else 1
    clusters = math.prod(key.levels for key in question.averaging.cluster_keys or ())
    if by is None:
        return averages == 1 or averages * max(units * periods, clusters) <= _MOST_SCORES
    outputs = units if by == "unit" else periods
    widest = max(units, clusters, *model.factors.data.shape)
    return averages * outputs * widest <= _MOST_SCORES


def require_alike(origins: Sequence[Origin]) -> None:
    """Refuse scores that do not run over the same units and dates, under the same variance."""
    for other in origins[1:]:
        if other.panel != origins[0].panel:
            raise InputError(
                f"The estimates are from panels of shapes {origins[0].panel} and {other.panel}. "
                "They must share their units and dates. To leave cells out, set them to NaN."
            )
    kinds = {jax.tree.structure(origin.settings) for origin in origins}
    seen = {each for origin in origins for each in _visible_settings(origin)}
    if len(kinds) > 1 or len(seen) > 1:
        raise InputError("The estimates differ in variance= or cluster=. Give all the same.")


def _visible_settings(origin: Origin) -> list[bytes]:
    """Each value's settings, unless they are traced. A bootstrap's key does not count."""
    leaves = zip(jax.tree.leaves(origin.settings), origin.generators, strict=True)
    numbers = [origin.clusters, *(leaf for leaf, impl in leaves if impl is None)]
    if not is_concrete(numbers):
        return []
    columns = [np.asarray(each, np.float32).reshape(origin.clusters.size, -1) for each in numbers]
    return [row.tobytes() for row in np.hstack(columns)]


@compiled()
def _written_out(origin: Origin) -> Origin:
    question = origin.scores
    assert isinstance(question, Question)
    if question.model.observed.ndim > 2:  # the estimate came out of vmap
        return jax.vmap(_written_out)(origin)
    found, shape = infer(question, joint=True), origin.clusters.shape
    return origin.holding(as_rows(found.scores, found.value.shape), shape)


def as_rows(tree: PyTree, shape: Shape) -> PyTree:
    """The arrays with one first axis, in place of the axes of this shape."""
    return jax.tree.map(lambda a: a.reshape(math.prod(shape), *a.shape[len(shape) :]), tree)


def _repeated(tree: PyTree, shape: Shape) -> PyTree:
    return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (*shape, *jnp.shape(leaf))), tree)


def _with_dates_as(dtype: Any, scores: Any) -> Any:
    """The mask of dates is kept in floats, so that an estimate as a whole can be differentiated."""
    if scores is None or scores.time is None:
        return scores
    return scores._replace(time=scores.time._replace(observed=scores.time.observed.astype(dtype)))


def _is_key(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _checksum(clusters: PyTree, like: Array) -> Float[Array, ""]:
    """A whole number below 2²⁴, which any float holds exactly. It is zero without clusters."""
    if not (keys := jax.tree.leaves(clusters)):
        return jnp.zeros((), like.dtype)
    codes = jnp.concatenate([jnp.ravel(key).astype(jnp.uint32) for key in keys])
    mixed = jnp.arange(1, len(codes) + 1, dtype=jnp.uint32) * np.uint32(0x9E3779B1) + codes
    for odd in (0x85EBCA6B, 0xC2B2AE35):
        mixed = (mixed ^ (mixed >> 15)) * np.uint32(odd)
    return (jnp.sum(mixed, dtype=jnp.uint32) >> 8).astype(like.dtype)
