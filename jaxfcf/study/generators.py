"""A replication's key, and the check that a seed still gives the draws it always gave."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, UInt32

from jaxfcf.errors import InputError
from jaxfcf.runtime.draws import give_up_quick_draws, with_quick_draws
from jaxfcf.runtime.snapshots import Snapshot, snapshot
from jaxfcf.runtime.threefry import threefry_4x32

Ticket = UInt32[Array, " 3"]  # the two words of a seed, and the number of a replication
TICKET = jax.ShapeDtypeStruct((3,), np.uint32)

# The first is several times as quick on a CPU as the second, JAX's default, which `poisson` needs.
GENERATORS = ("threefry4x32", "threefry2x32")

_PROBED = np.array([1, 2, 5], np.uint32)
_KNOWN_DRAWS = {  # those of `_probe` in every release so far
    "threefry4x32": [-0.6805719868054699, -1.5898743924077254],
    "threefry2x32": [-1.1872818420643914, -0.1860161966160371],
}
_TESTED = ("0.10.2", "0.12.1")  # our tests probe these versions of JAX, which spares users the time
_ROUNDING = 1e-11  # between our inverse error function and XLA's


def key_of(ticket: Ticket, generator: str) -> PRNGKeyArray:
    """A replication's key depends on the seed and its number alone."""
    if generator == "threefry2x32":
        seed = jax.random.wrap_key_data(ticket[:2], impl=generator)
    else:
        try:
            seed = jax.random.wrap_key_data(jnp.pad(ticket[:2], (0, 2)), impl=threefry_4x32())
        except (LookupError, TypeError) as error:
            raise _changed(generator, str(error)) from error
    return jax.random.fold_in(seed, ticket[2])


def require_same_draws(generator: str, design: Snapshot) -> None:
    """Refuse a study whose seed would give other draws than it gave before."""
    finer = getattr(jax.config, "jax_high_dynamic_range_gumbel", False)
    if finer and "gumbel" in str(design.program.jaxpr):
        raise InputError(
            "JAX's setting jax_high_dynamic_range_gumbel would change this design's draws. Turn it "
            'off, and pass mode="high" to gumbel or categorical where you want it.'
        )
    if jax.__version__ not in _TESTED and not _keeps_its_draws(generator):
        raise _changed(generator, "its first numbers are not the known ones")


def _changed(generator: str, cause: str) -> InputError:
    (other,) = set(GENERATORS) - {generator}
    return InputError(
        f"With JAX {jax.__version__}, the generator {generator} cannot give a seed the draws that "
        f"it gave before ({cause}). Install a newer jaxfcf or an older JAX, or pass "
        f'generator="{other}", whose draws are others.'
    )


def _probe(generator: str, ticket: Ticket) -> Float[Array, " 2"]:
    """A normal draw is made from a uniform one, and that from bits, so this reads them all."""
    return jax.random.normal(jax.random.split(key_of(ticket, generator))[1], (2,))


@functools.cache
def _keeps_its_draws(generator: str) -> bool:
    probe, known = snapshot(functools.partial(_probe, generator), TICKET), _KNOWN_DRAWS[generator]
    quick = jax.jit(lambda ticket: with_quick_draws(probe, ticket))
    if np.allclose(quick(_PROBED), known, rtol=0, atol=_ROUNDING):
        return True
    if kept := np.allclose(jax.jit(lambda ticket: probe(ticket))(_PROBED), known, 0, _ROUNDING):
        give_up_quick_draws("they differ from JAX's")
    return kept
