"""B-splines in the dose, on knots that all units share."""

import itertools
import numbers
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxfcf.core.bases.basis import AbstractBasis, AbstractPlacedBasis
from jaxfcf.core.numerics.guarded import divide
from jaxfcf.core.validation import require_count
from jaxfcf.errors import InputError


def _increasing(name: str, expected: str, given: Any) -> tuple[float, ...]:
    problem = InputError(f"{name} must be {expected}, not {given!r}.")
    try:
        doses = np.asarray(given, float)
    except (TypeError, ValueError) as error:
        raise problem from error
    if doses.ndim != 1 or not np.isfinite(doses).all() or (np.diff(doses) <= 0).any():
        raise problem
    return tuple(doses.tolist())


def _as_knots(knots: Any) -> int | tuple[float, ...]:
    if isinstance(knots, numbers.Integral):
        require_count("knots", knots, least=0, otherwise="a list of doses")
        return int(knots)
    return _increasing("knots", "a count, or a list of fixed doses in increasing order", knots)


def _as_boundary(boundary: Any) -> tuple[float, ...] | None:
    if boundary is None:
        return None
    return _increasing("boundary", "a lower and a higher dose", boundary)


class BSpline(AbstractBasis):
    """A spline in the dose, continued as a straight line beyond its boundary.

    `knots` is the number of interior knots, put at quantiles of the distinct doses of all units,
    or a list of their positions. `boundary` is (low, high), by default the range of the doses.
    A `natural` spline has no curvature at the boundary; a cubic is natural unless told otherwise.
    There are J = knots + 1 terms if it is natural, and J = knots + degree if not.

    A unit is identified only if its doses reach enough of the spans between the knots. For the
    default, one span is enough.
    """

    knots: int | tuple[float, ...] = eqx.field(default=1, static=True, converter=_as_knots)
    degree: int = eqx.field(default=3, static=True)
    natural: bool | None = eqx.field(default=None, static=True)
    boundary: tuple[float, ...] | None = eqx.field(
        default=None, static=True, converter=_as_boundary
    )

    def __check_init__(self) -> None:
        require_count("degree", self.degree)
        if self.natural and self.degree != 3:
            raise InputError(f"A natural spline has degree 3, not {self.degree}. Drop natural=.")
        if self.boundary is not None:
            inner = self.knots if isinstance(self.knots, tuple) else ()
            breaks = (*self.boundary[:1], *inner, *self.boundary[1:])
            if len(self.boundary) != 2 or any(a >= b for a, b in itertools.pairwise(breaks)):
                raise InputError(
                    "boundary must be a lower and a higher dose, with every knot between them, "
                    f"not {self.boundary!r}."
                )

    def place(
        self, dose: Float[Array, "units periods"], observed: Bool[Array, "units periods"]
    ) -> "PlacedSpline":
        # Gradients flow through the knots: moving a dose moves them, and so the fit.
        if self.boundary is None:
            low = jnp.where(observed, dose, dose.max()).min()
            high = jnp.where(observed, dose, dose.min()).max()
        else:
            low, high = jnp.asarray(self.boundary, dose.dtype)
        if isinstance(self.knots, tuple):
            inner = jnp.asarray(self.knots, dose.dtype)
        else:
            inside = observed & (dose >= low) & (dose <= high)
            inner = _distinct_quantiles(jnp.where(inside, dose, jnp.inf).ravel(), self.knots)
        natural = self.degree == 3 if self.natural is None else bool(self.natural)
        return PlacedSpline(jnp.concatenate([low[None], inner, high[None]]), self.degree, natural)


def _distinct_quantiles(doses: Float[Array, " cells"], count: int) -> Float[Array, " count"]:
    """The quantiles k/(count + 1) of the distinct finite doses. Ties cannot make two coincide."""
    ordered = jnp.sort(doses)
    finite = jnp.isfinite(ordered)
    distinct = jnp.cumsum(finite & jnp.pad(ordered[1:] > ordered[:-1], (1, 0), constant_values=1))
    whole, part = jnp.divmod((distinct[-1] - 1) * jnp.arange(1, count + 1), count + 1)
    places = jnp.searchsorted(distinct, jnp.stack([whole + 1, whole + 2]), method="compare_all")
    below, above = jnp.where(finite, ordered, 0)[jnp.minimum(places, len(doses) - 1)]
    return below + (above - below) * part.astype(doses.dtype) / (count + 1)


class PlacedSpline(AbstractPlacedBasis):
    """The B-splines on `breaks`, less the first: all of them together sum to the constant φ_0."""

    breaks: Float[Array, " knots_and_boundary"]
    degree: int = eqx.field(static=True)
    natural: bool = eqx.field(static=True)

    def terms(self, dose: Float[Array, "#units #periods"]) -> Float[Array, "terms #units #periods"]:
        breaks = self.breaks
        below, above = dose < breaks[0], dose > breaks[-1]
        inside = jnp.where(below, breaks[0], jnp.where(above, breaks[-1], dose))
        splines = self._cox_de_boor(inside)

        # At each end only two splines have a slope, and the slopes are opposite.
        spans, beyond = jnp.diff(breaks), self.degree * (dose - inside)
        left = jnp.where(below, divide(beyond, spans[0]), 0)
        right = jnp.where(above, divide(beyond, spans[-1]), 0)
        splines = splines.at[:2].add(jnp.stack([-left, left]))
        splines = splines.at[-2:].add(jnp.stack([-right, right]))

        if self.natural:
            # No curvature at an end ties the end's coefficient to the next two.
            wider = jnp.pad(spans, 1)
            first, last = divide(spans[0], wider[1:3].sum()), divide(spans[-1], wider[-3:-1].sum())
            inner = (
                splines[1:-1]
                .at[:2]
                .add(jnp.stack([1 + first, -first])[:, None, None] * splines[:1])
            )
            splines = inner.at[-2:].add(jnp.stack([-last, 1 + last])[:, None, None] * splines[-1:])
        # A knot outside the boundary leaves no spline to estimate, and so no unit identified.
        return jnp.where(jnp.all(spans > 0), splines[1:], 0)

    def _cox_de_boor(
        self, dose: Float[Array, "#units #periods"]
    ) -> Float[Array, "splines #units #periods"]:
        """Every B-spline, at doses within the boundary."""
        breaks, cells = self.breaks[:, None, None], dose[None]
        span = jnp.sum(cells >= breaks[1:-1], axis=0, keepdims=True)
        splines = (span == jnp.arange(len(breaks) - 1)[:, None, None]).astype(dose.dtype)
        none = jnp.zeros_like(splines[:1])
        for _ in range(self.degree):
            count = len(splines)
            rising = (
                (cells - breaks[:count]) * divide(1, breaks[-count:] - breaks[:count]) * splines
            )
            splines = jnp.concatenate([splines - rising, none]) + jnp.concatenate([none, rising])
            breaks = jnp.concatenate([breaks[:1], breaks, breaks[-1:]])
        return splines
