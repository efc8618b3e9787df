"""Leading eigenvectors, with derivatives that survive ties."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxfcf.core.numerics.guarded import divide

Gram = Float[Array, "size size"]
Eigenpairs = tuple[Float[Array, " size"], Float[Array, "size vectors"]]


def descending_eigenpairs(gram: Gram) -> Eigenpairs:
    """All eigenvalues and eigenvectors, largest first. No gradient flows through them."""
    values, vectors = jnp.linalg.eigh(jax.lax.stop_gradient(gram), symmetrize_input=False)
    return jnp.maximum(values[::-1], 0), vectors[:, ::-1]


@jax.custom_jvp
def leading_eigenvectors(
    gram: Float[Array, "size size"],
    values: Float[Array, " size"],
    vectors: Float[Array, "size vectors"],
    kept: Bool[Array, " width"],
) -> Float[Array, "size width"]:
    """The kept columns of `vectors`, as a differentiable function of `gram`; the rest are zero.

    `values` and `vectors` come from `descending_eigenpairs(gram)`. The derivative of `eigh`
    divides by every gap between eigenvalues, so it is NaN at any tie. This one needs only the gap
    between the kept and the discarded eigenvalues.
    """
    return jnp.where(kept, vectors[:, : len(kept)], 0)


@leading_eigenvectors.defjvp
def _leading_eigenvectors_jvp(
    primals: tuple[Array, Array, Array, Array], tangents: tuple[Array, ...]
) -> tuple[Array, Array]:
    gram, values, vectors, kept = primals
    width = len(kept)
    leading = leading_eigenvectors(gram, values, vectors, kept)
    reduced = leading.T @ gram @ leading
    pushed = tangents[0] @ leading

    def outside(matrix: Array) -> Array:
        return jnp.where(kept, matrix - leading @ (leading.T @ matrix), 0)

    # The subspace moves by the Δ that solves Δ V′GV − GΔ = dG V outside it. Stating the equation,
    # and not just its solution, makes higher derivatives right too.
    def sylvester(move: Array) -> Array:
        part = outside(move)
        return outside(part @ reduced - gram @ part) + (move - part)

    def solve(_: object, right_side: Array) -> Array:
        across = kept[None] & (jnp.arange(len(values)) >= kept.sum())[:, None]
        gaps = jnp.where(across, values[None, :width] - values[:, None], 1)
        return vectors @ ((vectors.T @ right_side) / gaps)

    move = jax.lax.custom_linear_solve(sylvester, outside(pushed), solve, symmetric=True)

    # Turns within the subspace change no effect. They are undefined at a tie, and skipped there.
    diagonal = jnp.diagonal(reduced)
    gaps = diagonal[None] - diagonal[:, None]
    distinct = jnp.abs(gaps) > jnp.finfo(gram.dtype).eps ** (1 / 3) * diagonal[None]
    turn = divide(leading.T @ pushed, jnp.where(distinct & distinct.T, gaps, 0))
    return leading, move + leading @ turn
