"""The nonmonotone acceptance rule, and how far to shorten a rejected step."""

import jax.numpy as jnp
from jax import Array, lax

from .._base._lanes import largest, ratio
from ._method import NMGN
from ._problem import Problem
from ._state import Direction, Phase, State


def predicted_decrease(direction: Direction) -> Array:
    return -direction.length * (direction.slope + 0.5 * direction.length * direction.curvature)


def reference_cost(state: State) -> Array:
    """The largest cost in the window. The rescue is monotone."""
    return jnp.where(state.phase == int(Phase.BOLD), largest(state.window), state.model.cost)


def accepts(problem: Problem, state: State, trial_cost: Array) -> Array:
    """f(x + alpha d) <= max(window) - gamma alpha^2 |d|^3. False for NaN."""
    method, direction, reference = problem.method, state.direction, reference_cost(state)
    if not method.unit_free:
        gamma = method.gamma * state.first_cost if method.scaled_gamma else method.gamma
        return trial_cost <= reference - gamma * direction.length**2 * direction.norm**method.power
    # Without units: the step relative to the radius, and the decrease relative to the predicted one.
    relative_step = jnp.minimum(ratio(direction.length * direction.norm, state.radius), 1)
    required = method.gamma * relative_step**method.power * predicted_decrease(direction)
    return trial_cost <= jnp.maximum(reference, state.model.cost + state.noise) - required


def shortening(method: NMGN, state: State, trial_cost: Array) -> Array:
    """The minimiser of the quadratic through f(x), its slope and the trial, kept in [sigma1, sigma2]."""
    slope = state.direction.length * state.direction.slope
    minimiser = -slope / (2 * (trial_cost - state.model.cost - slope))
    return jnp.where(jnp.isfinite(minimiser), jnp.clip(minimiser, method.sigma1, method.sigma2), method.sigma1)


def push(window: Array, cost: Array, nit: Array, accepted: Array, starting: Array) -> Array:
    """Put an accepted cost in the place of the oldest. A start fills the window."""
    slots = lax.broadcasted_iota(jnp.int32, window.shape, 0)
    return jnp.where(accepted & (starting | (slots == lax.rem(nit, jnp.int32(len(window))))), cost, window)
