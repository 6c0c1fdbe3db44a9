"""A flat real problem, as the iteration receives it."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from .._linear._interface import LinearSolver
from .._linear._residual import Residual
from ._method import NMGN

# Beyond this many parameters an iteration is dear, and one step cap would not suit them all.
MANY_PARAMETERS = 500


class Inputs(NamedTuple):
    """The arrays of a problem, apart from the residual's data. None means unused."""

    x0: Array
    lower: Array | None
    upper: Array | None
    scale: Array | None
    xtol: Array
    ftol: Array
    gtol: Array | None
    max_steps: Array
    valid: Array
    callback_ticket: Array | None


@dataclasses.dataclass(frozen=True, eq=False)
class Settings:
    """What is fixed at compile time.

    Attributes:
        epsilon: The relative rounding error of the residual.
        history_length: Rows of history to keep; 0 for none.
        callback: Called with (ticket, is_new, x, cost, optimality, nit, nfev); returns whether to stop.
    """

    method: NMGN
    solver: LinearSolver
    epsilon: float
    history_length: int = 0
    callback: Callable[..., Array] | None = None


class Problem(NamedTuple):
    residual: Residual
    inputs: Inputs
    settings: Settings

    @property
    def method(self) -> NMGN:
        return self.settings.method

    @property
    def is_large(self) -> bool:
        return len(self.inputs.x0) > MANY_PARAMETERS

    @property
    def follows_damped_path(self) -> bool:
        """Whether a step is shortened by damping it more, and not by scaling it."""
        return self.method.unit_free and self.settings.solver.keeps_gram
