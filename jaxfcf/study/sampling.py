"""A design's draws: their keys, their checks, and their replay."""

import contextlib
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, UInt32

from jaxfcf.arrays import as_numbers, checked_sample
from jaxfcf.core import Sample
from jaxfcf.errors import InputError
from jaxfcf.runtime import KeepsPrecision
from jaxfcf.runtime.snapshots import Snapshot, current, float32_constants, holds_user_code
from jaxfcf.study.engine.hardware import Machine
from jaxfcf.study.engine.programs import Drawing, entries, taken
from jaxfcf.study.engine.settings import study_settings
from jaxfcf.study.generators import GENERATORS, TICKET, Ticket, key_of, require_same_draws

Design = Callable[[PRNGKeyArray], tuple[Any, Any]]
Truths = dict[str, Any]

_FEW = 16  # numbers that are settings, and not data


def kind_of(value: object) -> str:
    """A value's type, for a message."""
    length = f" of length {len(value)}" if isinstance(value, tuple | list | Mapping) else ""
    return f"a {type(value).__name__}{length}"


def as_given(sample: Sample) -> Sample:
    """A checked sample as users get it: a single instrument has no axis of its own."""
    if sample.instrument is None or sample.instrument.shape[2] > 1:
        return sample
    return sample._replace(instrument=sample.instrument[:, :, 0])


@contextlib.contextmanager
def blaming(subject: str, takes: str) -> Iterator[None]:
    """Name the user's function whose trace fails."""
    try:
        yield
    except InputError as error:
        raise InputError(f"In {subject}: {error}") from error
    except Exception as error:  # the user's code can fail in any way
        cause = str(error).partition("\n")[0]
        raise InputError(
            f"{subject[0].upper()}{subject[1:]} cannot be traced by JAX. {type(error).__name__}: "
            f"{cause} {takes}, computes with jax.numpy, and has no Python branch or shape that "
            "depends on the data."
        ) from error


class _Draw(eqx.Module):
    """The sample and the truths of a replication, checked, and in the study's precision."""

    design: Design
    generator: str
    dtype: str

    def __call__(self, ticket: Ticket) -> tuple[Sample, Truths]:
        drawn = self.design(key_of(ticket, self.generator))
        if isinstance(drawn, Sample) or not isinstance(drawn, tuple | list) or len(drawn) != 2:
            raise InputError(
                "A design must return a pair: Sample(y, d, x, controls), and the true effect or "
                f"a dict of them by target. It returned {kind_of(drawn)}."
            )
        sample, truth = drawn
        try:
            if not isinstance(sample, Sample):
                sample = Sample(**sample) if isinstance(sample, Mapping) else Sample(*sample)
        except TypeError as error:
            raise InputError(
                "The first thing a design returns must be Sample(y, d, x, controls, instrument), "
                f"where the last three are optional. It was {kind_of(sample)}."
            ) from error
        sample = jax.tree.map(self._rounded, checked_sample(sample))
        truths = truth if isinstance(truth, Mapping) else {"overall": truth}
        return sample, {
            name: jnp.asarray(as_numbers(f"The truth of {name!r}", value), float)
            for name, value in truths.items()
        }

    def _rounded(self, array: Array) -> Array:
        return jnp.asarray(array, self.dtype if jnp.issubdtype(array.dtype, jnp.floating) else None)


class Sampler(KeepsPrecision):
    """A design as it was when its study began."""

    @study_settings()
    def __init__(self, design: Design, seed: int, generator: str | None, dtype: str) -> None:
        quick, default = GENERATORS
        self.seed, self.generator, self.dtype = seed, generator or quick, dtype
        try:
            self.traced: Snapshot = current(_Draw(design, self.generator, dtype), TICKET)
        except NotImplementedError:
            if generator is not None:
                raise
            self.generator = default
            self.traced = current(_Draw(design, default, dtype), TICKET)
        require_same_draws(self.generator, self.traced)
        self.sample, self.truths = self.traced.program.outputs
        self.is_users = holds_user_code(design)
        self.concerns = list(self._concerns(design)) if self.is_users else []

    def _concerns(self, design: Design) -> Iterator[str]:
        if current(_Draw(design, self.generator, self.dtype), TICKET).digest != self.traced.digest:
            yield (
                "the design gives other numbers each time it is called with one key, as np.random "
                "would. It is called once, so all replications share those numbers. Draw them "
                "with jax.random from the key."
            )
        if self.dtype == "float64" and any(map(_is_rounded, float32_constants(self.traced))):
            yield (
                "the design reads data in float32. JAX rounds to that when it makes an array, or "
                "receives one from another process, while 64-bit floats are off. Keep the data as "
                "NumPy arrays of float64."
            )

    @study_settings()
    def program(self, machine: Machine) -> Drawing:
        return Drawing(self.traced, machine, machine.batch(entries(self.sample)))

    def replay(self, replication: int, machine: Machine) -> tuple[Sample, Truths]:
        """One replication, by the program that the study ran."""
        with study_settings():
            self.traced.program.require_intact()
            ticket = tickets_of(self.seed, replication, 1)
            ((rows, drawn),) = self.program(machine)(machine.devices[0], ticket)
            return jax.tree.map(lambda leaf: np.array(np.asarray(leaf)[0]), taken(drawn, rows))


def _is_rounded(array: Any) -> bool:
    """Whether float32 data use the last bits, which dummies, counts and halves do not."""
    return array.size > _FEW and bool(np.any(np.asarray(array).view(np.uint32) % 16))


def tickets_of(seed: int, first: int, count: int) -> UInt32[np.ndarray, "count 3"]:
    """Those of replications first … first + count − 1."""
    tickets = np.empty((count, 3), np.uint32)
    tickets[:, :2], tickets[:, 2] = divmod(seed, 2**32), first + np.arange(count)
    return tickets


def sample_sum(sample: Sample | list[np.ndarray]) -> float:
    """A number that tells one sample from another."""
    return float(sum(np.nansum(np.abs(leaf), dtype=float) for leaf in jax.tree.leaves(sample)))
