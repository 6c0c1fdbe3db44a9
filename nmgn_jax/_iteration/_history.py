"""The record of accepted iterates."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array


class History(NamedTuple):
    """One row per iterate: row 0 is the start, and rows after `nit` are NaN or False.

    Attributes:
        x: The iterate, with the structure of `x0` and a leading axis.
        cost: Its cost.
        window_max: The largest cost in the window, which the next step must beat.
        optimality: The largest entry of the projected gradient.
        step_length: The alpha of the step that led here; 1 is a unit step.
        damped: That step was a damped one.
        rescue: That step belongs to the rescue, which starts a new window.
    """

    x: Any
    cost: Array
    window_max: Array
    optimality: Array
    step_length: Array
    damped: Array
    rescue: Array


def empty_history(length: int, x: Array) -> History | None:
    if length == 0:
        return None
    numbers, flags = jnp.full(length, jnp.nan, x.dtype), jnp.zeros(length, bool)
    return History(jnp.full((length, len(x)), jnp.nan, x.dtype), numbers, numbers, numbers, numbers, flags, flags)


def record(history: History, is_new: Array, index: Array, row: History) -> History:
    index = jnp.where(is_new, index, len(history.cost))
    return jax.tree.map(lambda column, value: column.at[index].set(value, mode="drop"), history, row)
