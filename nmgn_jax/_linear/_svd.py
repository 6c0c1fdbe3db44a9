"""Directions from the singular value decomposition of one Jacobian, at any rank and conditioning."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._base._lanes import dot, matmul, norm, ratio
from ._interface import System


class Decomposition(NamedTuple):
    """J / column_norms = left' diag(values) right, with values below rounding error set to zero."""

    left: Array
    values: Array
    right: Array
    inverse_norms: Array  # zero for a parameter that is not free, one where its column is zero
    tolerance: float


def decompose(columns: Array, free: Array | None) -> Decomposition:
    """Decompose a Jacobian, given as one row per parameter. The rank does not depend on units."""
    n, m = columns.shape
    free = jnp.ones(n, bool) if free is None else free
    columns = jnp.where(free[:, None] & jnp.isfinite(columns), columns, 0)
    peaks = jnp.max(jnp.abs(columns), axis=1)
    norms = peaks * jnp.linalg.norm(columns * ratio(1, peaks)[:, None], axis=1)
    inverse_norms = jnp.where(free, 1 / jnp.where(norms > 0, norms, 1), 0)
    scaled = jnp.pad(columns * inverse_norms[:, None], ((0, 0), (0, max(n - m, 0))))
    left, values, right = jnp.linalg.svd(scaled.T, full_matrices=False)
    tolerance = float(jnp.finfo(columns.dtype).eps) * max(10, n, m**0.5)
    return Decomposition(left[:m].T, jnp.where(values > tolerance * values[0], values, 0), right, inverse_norms, tolerance)


def solve_by_svd(value: Array, columns: Array, system: System) -> tuple[Array, Array, Array, Array]:
    """The free part of the step, its compliance, the nullity, and |J step|^2."""
    svd = decompose(columns, system.free)
    held_change = 0 * value if system.held is None else matmul(system.held, jnp.where(jnp.isfinite(columns), columns, 0))
    target = -matmul(svd.left, value + held_change)
    metric = system.weights * svd.inverse_norms
    pinned = (svd.inverse_norms == 0).astype(value.dtype)

    def minimum_norm() -> tuple[Array, Array]:
        inverse_factor = svd.right.T * ratio(1, svd.values)
        return matmul(inverse_factor, target), inverse_factor

    def damped() -> tuple[Array, Array]:
        penalty = jnp.diag(jnp.sqrt(system.damping) * metric + jnp.where(metric == 0, 1, 0 * metric))
        orthogonal, triangle = jnp.linalg.qr(jnp.concatenate([svd.values[:, None] * svd.right, penalty]))
        inverse_factor = lax.linalg.triangular_solve(triangle, jnp.eye(len(target), dtype=target.dtype), left_side=True)
        return matmul(inverse_factor, matmul(target, orthogonal[: len(target)])), inverse_factor

    scaled_step, inverse_factor = lax.cond(system.damping > 0, damped, minimum_norm)
    nullity = jnp.sum(svd.values == 0, dtype=jnp.int32) - jnp.sum(pinned).astype(jnp.int32)
    scaled_step = lax.cond(nullity > 0, lambda: _shortest(scaled_step, svd, system.scale), lambda: scaled_step)
    step = scaled_step * svd.inverse_norms
    response = matmul(metric * system.weights * step, inverse_factor)
    change = matmul(svd.values * matmul(svd.right, scaled_step), svd.left) + held_change
    return step, dot(response, response), nullity, dot(change, change)


def null_components(svd: Decomposition, null: Array) -> Array:
    """The `null` right singular vectors as rows, without the parameters that enter only by rounding."""
    vectors = jnp.where(null[:, None], svd.right, 0)
    smallest = jnp.min(jnp.where(svd.values > 0, svd.values, 1))
    noise = jnp.minimum(10 * svd.tolerance * svd.values[0] / smallest, 1e-2)
    return jnp.where(jnp.linalg.norm(vectors, axis=0) > noise, vectors, 0)


def null_basis(svd: Decomposition, null: Array, scale: Array) -> Array:
    """Columns that span the `null` directions and are orthonormal in x / scale; the rest are zero."""
    to_metric = jnp.where(svd.inverse_norms == 0, 1, svd.inverse_norms / scale)
    # Householder QR stays accurate for rows of very different size if the largest come first.
    rows, columns = jnp.argsort(-to_metric), jnp.argsort(~null)
    vectors = null_components(svd, null) * to_metric / jnp.max(to_metric)
    return jnp.where(null[columns], jnp.linalg.qr(vectors[columns].T[rows])[0][jnp.argsort(rows)], 0)


def _shortest(scaled_step: Array, svd: Decomposition, scale: Array) -> Array:
    """Move along the null space to the step that is shortest in x / scale."""
    basis, to_metric = null_basis(svd, svd.values == 0, scale), svd.inverse_norms / scale
    shift = ratio(matmul(basis, matmul(scaled_step * to_metric, basis)), to_metric)

    def effect(step: Array) -> Array:
        return norm(svd.values * matmul(svd.right, step))

    # With absurdly different units the shift may leave the null space; then the scaled step stands.
    return jnp.where(effect(shift) <= 1e-3 * effect(scaled_step), scaled_step - shift, scaled_step)
