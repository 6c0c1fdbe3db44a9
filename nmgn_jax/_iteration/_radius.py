"""Lengths without units, and the radius that bounds a step."""

import os
import jax.numpy as jnp
from jax import Array

from .._base._lanes import norm, ratio
from .._linear._interface import Model
from ._line_search import predicted_decrease
from ._problem import Problem
from ._state import Phase, Scales, State

K = lambda name, default: type(default)(os.environ.get(name, default))


def updated_scales(state: State, x: Array, model: Model) -> Scales:
    residual_norm = jnp.sqrt(2 * model.cost)
    # A start at or near zero says nothing about a parameter's size, so its effect has to.
    reach = ratio(residual_norm, model.column_norms)
    size = jnp.where(state.starting, 0, state.scales.x)
    size = jnp.where((size == 0) & (jnp.abs(x) <= K("NEAR", 1e-7) * reach), reach, size)
    column_norms = jnp.maximum(jnp.where(state.starting, 0, state.scales.column_norms), model.column_norms)
    return Scales(jnp.maximum(size, jnp.abs(x)), column_norms)


def weights(problem: Problem, state: State) -> Array:
    """The metric: a step d has the length |weights d|."""
    scale = problem.inputs.scale
    if not problem.method.unit_free:
        return jnp.ones_like(state.x) if scale is None else 1 / scale
    if problem.is_large:
        return state.scales.column_norms
    by_size = ratio(1, state.scales.x)
    by_effect = state.scales.column_norms
    by_effect = ratio(by_effect, norm(by_effect * state.scales.x))
    by_size = by_size / len(by_size) ** 0.5
    opts = {"size": by_size, "col": by_effect, "geo": jnp.sqrt(by_size * by_effect), "max": jnp.maximum(by_size, by_effect*K("MX",1.0)), "mix": jnp.maximum(by_size*K("MX",0.3), by_effect)}
    return jnp.where(state.phase == int(Phase.BOLD), opts[K("W0", "size")], opts[K("W1", "size")])


def extent(state: State, metric: Array) -> Array:
    """The length of x itself."""
    return norm(metric * state.scales.x)


def first_radius(problem: Problem, state: State, metric: Array) -> Array:
    if not problem.method.unit_free:
        return state.radius
    radius = problem.method.radius * extent(state, metric)
    return jnp.where(state.phase == int(Phase.BOLD), jnp.inf if problem.is_large else radius, K("R1", 1.0) * radius)


def updated_radius(problem: Problem, state: State, accepted: Array, decrease: Array, noise: Array, factor: Array) -> Array:
    """Shrink after a rejected or poorly predicted step; grow after a well-predicted one."""
    method, direction = problem.method, state.direction
    if not method.unit_free:
        return state.radius
    predicted = predicted_decrease(direction)
    length = direction.length * direction.norm
    good = decrease + noise >= method.good_ratio * predicted
    poor = decrease + noise < method.poor_ratio * predicted
    linear = jnp.abs(decrease - predicted) + noise <= 1e-4 * predicted
    grown = jnp.maximum(state.radius, jnp.where(linear, method.growth**K("LIN",4), method.growth) * length)
    shrink = jnp.where(state.phase == int(Phase.BOLD), K("SH", 0.5), factor)
    radius = jnp.where(accepted, jnp.where(good, grown, jnp.where(poor, shrink * length, state.radius)), factor * length)
    return jnp.where(state.phase == int(Phase.BOLD), jnp.inf, radius) if problem.is_large else radius
