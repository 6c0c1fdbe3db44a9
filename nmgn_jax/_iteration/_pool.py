"""The loop for many small problems: a cache-sized pool of lanes, refilled as they finish.

A slow problem keeps its one lane while the others move on, so it holds up nobody.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._base._lanes import lane_arithmetic, select
from .._base._status import RUNNING
from .._linear._grid import Grid
from ._loop import Outcome, outcome
from ._problem import Problem, Settings
from ._state import State, init
from ._step import step
from ._radius import K


class _Pool(NamedTuple):
    state: State
    problems: Array  # which problem each lane holds
    admitted: Array  # how many have entered
    outcomes: Outcome


@lane_arithmetic
def minimize_many(settings: Settings, grid: Grid) -> Outcome:
    """Solve every problem of a grid whose values are `Inputs`."""
    count, width, x0 = grid.count, grid.width, grid.values.x0
    n, dtype = x0.shape[-1], x0.dtype

    def in_pool(problems: Array) -> Problem:
        return Problem(*grid.lanes(problems), settings)

    def refill_and_run(pool: _Pool) -> _Pool:
        vacant = pool.state.status != RUNNING
        next_in_line = pool.admitted + jnp.cumsum(vacant, dtype=jnp.int32) - 1
        enters = vacant & (next_in_line < count)
        problems = jnp.where(enters, next_in_line, pool.problems)
        admitted = jnp.minimum(next_in_line[-1] + 1, count)
        lanes = in_pool(problems)

        # A refill costs about as much as a trip, so it waits until it has many lanes to fill.
        fewest_running = jnp.where(admitted < count, int(width * K("FILL", 0.4)), 0)
        state = lax.while_loop(
            lambda state: jnp.sum(state.status == RUNNING, dtype=jnp.int32) > fewest_running,
            lambda state: step(lanes, state),
            select(enters, init(lanes), pool.state),
        )
        outcomes = jax.tree.map(
            lambda stored, new: stored.at[problems].set(
                jnp.moveaxis(new, -1, 0), mode="promise_in_bounds", unique_indices=True, wrap_negative_indices=False
            ),
            pool.outcomes,
            outcome(lanes, state),
        )
        return _Pool(state, problems, admitted, outcomes)

    problems = jnp.zeros(width, jnp.int32)
    vacant_state = jax.tree.map(jnp.zeros_like, jax.eval_shape(lambda: init(in_pool(problems))))
    numbers, integers = jnp.zeros(count, dtype), jnp.zeros(count, jnp.int32)
    outcomes = Outcome(jnp.zeros((count, n), dtype), numbers, integers, integers, integers, integers, None)
    end = lax.while_loop(
        lambda pool: pool.admitted < count, refill_and_run, _Pool(vacant_state, problems, jnp.int32(0), outcomes)
    )
    return end.outcomes
