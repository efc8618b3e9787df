"""The arrays of one panel."""

import numbers
import re
from collections.abc import Iterator
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
from jaxtyping import Array, Float, Int

from jaxfcf.errors import InputError

_MOST_TREND = 10


class Absorb(eqx.Module):
    """The effects to absorb: those of each key's groups, of the dates, and each unit's trend."""

    keys: tuple[Int[Array, "#units #periods"], ...] = ()  # negative at a missing cell
    dates: bool = eqx.field(default=False, static=True)
    trend: int = eqx.field(default=-1, static=True)  # its degree; 0 is an intercept, and −1 nothing

    @staticmethod
    def of(given: Any) -> "Absorb | None":
        """From one or a list of "time", "unit", "trend(k)" and arrays of group numbers."""
        if given is None or isinstance(given, Absorb):
            return given
        listed = isinstance(given, list | tuple) and not any(
            isinstance(each, numbers.Number) for each in given
        )
        items = list(given) if listed else [given]
        names = [each for each in items if isinstance(each, str)]
        degrees = [_degree(name) for name in names if name != "time"]
        keys = tuple(each for each in items if not isinstance(each, str))
        return Absorb(keys, "time" in names, max(degrees, default=-1)) if items else None


def _degree(name: str) -> int:
    found = re.fullmatch(r"unit|trend(?:\(\s*(\d+)\s*\))?", name)
    if found is None or int(found[1] or 0) > _MOST_TREND:
        raise InputError(
            f'On arrays, absorb takes "time", "unit", "trend(k)" with k up to {_MOST_TREND}, and '
            f"arrays of group numbers, not {name!r}."
        )
    return 0 if name == "unit" else int(found[1] or 1)


class _Positional(NamedTuple):
    y: Float[Array, "units periods"]
    d: Float[Array, "units periods *treatments"]
    x: Float[Array, "periods series"] | None
    controls: Float[Array, "units periods controls"] | None = None
    instrument: Float[Array, "units periods *instruments"] | None = None


_NAMED = ("modifiers", "absorb", "weights")
_ALL = (*_Positional._fields, *_NAMED)


@jax.tree_util.register_pytree_with_keys_class
class Sample(_Positional):
    """The data arguments of `fit`. One series may leave out the axis of units.

    It is a tuple of the first five, so `fit(*sample)` works. With `modifiers`, `absorb` or
    `weights`, use `fit(**sample._asdict())`.
    """

    modifiers: Float[Array, "units periods *modifiers"] | None = None
    absorb: Absorb | None = None
    weights: Float[Array, "#units #periods"] | None = None

    def __new__(
        cls,
        y: Any,
        d: Any,
        x: Any = None,
        controls: Any = None,
        instrument: Any = None,
        *,
        modifiers: Any = None,
        absorb: Any = None,
        weights: Any = None,
    ) -> Self:
        parts = (y, d, x, controls, instrument, modifiers, Absorb.of(absorb), weights)
        return cls.tree_unflatten(None, parts)

    def beyond_trends(self) -> bool:
        """Whether it has modifiers, weights, or absorbed effects that units share."""
        return self.modifiers is not None or self.weights is not None or self.shares_effects

    @property
    def shares_effects(self) -> bool:
        return self.absorb is not None and (self.absorb.dates or bool(self.absorb.keys))

    def __iter__(self) -> Iterator[Any]:
        if vars(self):
            raise InputError(
                f"Unpacking this sample would lose its {' and '.join(vars(self))}. Use its fields "
                "by name, as in fit(**sample._asdict())."
            )
        return super().__iter__()

    def _asdict(self) -> dict[str, Any]:  # type: ignore[misc]
        return dict(zip(self._fields, self[:], strict=True)) | vars(self)

    def _replace(self, **parts: Any) -> Self:  # type: ignore[misc]
        return type(self)(**self._asdict() | parts)

    def __reduce__(self) -> tuple:
        return self.tree_unflatten, (None, [getattr(self, name) for name in _ALL])

    def tree_flatten_with_keys(self) -> tuple[list, None]:
        return [(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in _ALL], None

    @classmethod
    def tree_unflatten(cls, _: None, parts: Any) -> Self:
        sample = tuple.__new__(cls, parts[: -len(_NAMED)])
        named = zip(_NAMED, parts[-len(_NAMED) :], strict=True)
        vars(sample).update((name, part) for name, part in named if part is not None)
        return sample
