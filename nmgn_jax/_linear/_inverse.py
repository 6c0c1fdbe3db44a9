"""The inverse of a small positive definite matrix, and whether it can be trusted."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._base._lanes import diagonal, every, identity_mask, matmul

# Up to this size, elimination across lanes beats one LAPACK call per lane.
_MOST_ELIMINATED = 16


def scaled_inverse(matrix: Array, free: Array | None, condition_limit: float) -> tuple[Array, Array]:
    """Invert the free rows and columns of a symmetric matrix; the others come back zero.

    The inverse is trusted if, scaled to a unit diagonal, the matrix is positive definite and no
    diagonal entry of its inverse exceeds `condition_limit`. That test does not depend on units.
    """
    both_free = None if free is None else free[:, None] & free[None, :]
    if both_free is not None:
        matrix = jnp.where(both_free, matrix, identity_mask(matrix).astype(matrix.dtype))
    if len(matrix) <= _MOST_ELIMINATED:
        inverse = _by_elimination(matrix)
    else:
        inverse = (_by_cholesky if matrix.ndim == 2 else jax.vmap(_by_cholesky, -1, -1))(matrix)
    inflation = diagonal(inverse) * diagonal(matrix)
    trusted = every((inflation > 0.5) & (inflation < condition_limit))
    return inverse if both_free is None else jnp.where(both_free, inverse, 0), trusted


def _by_elimination(matrix: Array) -> Array:
    """Gauss-Jordan elimination in its symmetric form, the sweep operator. NaN unless positive definite."""
    rows = lax.broadcasted_iota(jnp.int32, matrix.shape, 0)
    columns = lax.broadcasted_iota(jnp.int32, matrix.shape, 1)

    def sweep(k: Array, swept: Array) -> Array:
        row = lax.dynamic_index_in_dim(swept, k, keepdims=False)
        pivot = lax.dynamic_index_in_dim(row, k, keepdims=False)
        reciprocal = jnp.where(pivot > 0, 1 / pivot, jnp.nan)
        left = jnp.where(rows == k, -1, row[:, None])
        right = jnp.where(columns == k, -1, row[None, :])
        return jnp.where((rows == k) | (columns == k), 0, swept) - left * reciprocal * right

    return -lax.fori_loop(jnp.int32(0), jnp.int32(len(matrix)), sweep, matrix)


def _by_cholesky(matrix: Array) -> Array:
    factor = lax.linalg.cholesky(matrix, symmetrize_input=False)
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    inverse_factor = lax.linalg.triangular_solve(factor, identity, left_side=True, lower=True)
    return matmul(inverse_factor.T, inverse_factor)
