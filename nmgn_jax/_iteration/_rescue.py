"""What follows the end of a phase: the result, a second start from x0, or a polish of the best point."""

import jax.numpy as jnp
from jax import Array

from .._base._kernels import stored
from .._base._status import RUNNING, Status
from ._bounds import project
from ._problem import Problem
from ._state import Phase, State

# A large problem is too dear to solve twice. Its rescue goes on from the best point, and comes sooner.
_LARGE_PATIENCE = 4


def end_or_rescue(problem: Problem, state: State, status: Array, nullity: Array, noise: Array) -> State:
    """Set the final status, or restart a lane whose phase has ended with `status`."""
    out_of_steps = state.nit >= problem.inputs.max_steps
    if not problem.method.rescue:
        return state._replace(status=jnp.where((status == RUNNING) & out_of_steps, int(Status.MAX_STEPS), status))

    cost, converged = state.model.cost, status == int(Status.CONVERGED)
    slack = 8 * noise + (problem.inputs.ftol * 10 + problem.settings.epsilon**0.7) * cost
    above_best = cost > state.best.cost + slack
    # A problem that lacked rank all along, or that has been solved exactly, gains nothing from a rescue.
    lost_rank = (nullity > state.watch.least_nullity) & (cost > 1e3 * noise)
    gave_up = (status == int(Status.STALLED)) | ((status == int(Status.FLAT)) & (state.nit > 0))

    rescue = (state.phase == int(Phase.BOLD)) & (gave_up | (converged & (above_best | lost_rank)))
    if problem.is_large:
        # Among many residuals, a rise that is not soon made good means that some part was thrown far off.
        rescue |= (state.phase == int(Phase.BOLD)) & above_best & (state.watch.waiting >= _LARGE_PATIENCE)
    overdue = (status == RUNNING) & (state.nit >= problem.inputs.max_steps // 2)
    polish = (state.phase == int(Phase.RESCUE)) & above_best & (converged | gave_up | overdue)
    restart = (rescue | polish) & ~out_of_steps & (state.status == RUNNING)
    restart = stored(restart)

    unfinished = out_of_steps & ((status == RUNNING) | (converged & above_best))
    return state._replace(
        x=jnp.where(
            restart,
            jnp.where(rescue & (not problem.is_large), project(problem.inputs.x0, problem.inputs), state.best.x),
            state.x,
        ),
        phase=state.phase + restart.astype(jnp.int32),
        starting=restart,
        status=jnp.where(restart, RUNNING, jnp.where(unfinished, int(Status.MAX_STEPS), status)),
    )
