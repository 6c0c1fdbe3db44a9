"""Batches of small fits."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from .data import DATA


class Workload(NamedTuple):
    """`model(p, t)` is fitted to each row of `y`, from the same row of `x0`."""

    model: Callable[[Any, Any], Any]
    t: np.ndarray
    y: np.ndarray
    x0: np.ndarray
    truth: np.ndarray

    @property
    def residual(self) -> Callable[..., Any]:
        return _RESIDUALS.setdefault(self.model, lambda p, t, y, model=self.model: model(p, t) - y)

    def astype(self, dtype: Any) -> "Workload":
        return Workload(self.model, *(array.astype(dtype) for array in self[1:]))

    def costs(self, x: Any) -> np.ndarray:
        """In float64, whatever the precision of the fit."""
        x, t = np.asarray(x, np.float64).T[..., None], self.t.astype(np.float64)
        return np.nan_to_num(0.5 * np.sum((np.asarray(self.model(x, t)) - self.y) ** 2, axis=1), nan=np.inf)


_RESIDUALS: dict[Callable[..., Any], Callable[..., Any]] = {}


def decay_model(p: Any, t: Any) -> Any:
    return p[0] * jnp.exp(-p[1] * t) + p[2]


def spot_model(p: Any, t: Any) -> Any:
    return p[0] * jnp.exp(-((t[0] - p[1]) ** 2 + (t[1] - p[2]) ** 2) / (2 * p[3] ** 2)) + p[4]


def kidney_model(p: Any, t: Any) -> Any:
    return p[0] * jnp.exp(-t / p[1])


def resonance_model(p: Any, t: Any) -> Any:
    return p[0] / (1 + ((t - p[1]) / p[2]) ** 2) + p[3] + p[4] * t + p[5] * t**2


def _simulate(model: Callable[..., Any], t: np.ndarray, truth: np.ndarray) -> np.ndarray:
    return np.asarray(model(truth.T[..., None], t))


def decay(count: int) -> Workload:
    rng, t = np.random.default_rng(0), np.linspace(0, 4, 32)
    truth = rng.uniform([1, 0.4, 0], [5, 2, 1], (count, 3))
    y = _simulate(decay_model, t, truth) + 0.03 * rng.standard_normal((count, 32))
    return Workload(decay_model, t, y, np.tile([2, 1, 0.5], (count, 1)), truth)


def spot(count: int) -> Workload:
    rng, t = np.random.default_rng(1), np.mgrid[:7, :7].reshape(2, 49).astype(float)
    truth = rng.uniform([200, 2.5, 2.5, 0.9, 5], [800, 3.5, 3.5, 1.4, 20], (count, 5))
    y = rng.poisson(_simulate(spot_model, t, truth)).astype(float)
    x0 = np.stack(np.broadcast_arrays(np.ptp(y, axis=1), 3, 3, 1.2, y.min(axis=1)), axis=1)
    return Workload(spot_model, t, y, x0, truth)


def kidney() -> Workload:
    """The 9,005 reference voxels. `truth` is the reference fit, which has bounds on T2."""
    with np.load(DATA / "mri" / "kidney_t2.npz") as file:
        y = file["signal"][tuple(file["ref_index"].T)].astype(float)
        x0 = np.stack(np.broadcast_arrays(y.max(axis=1), 60.0), axis=1)
        return Workload(kidney_model, file["te_ms"].astype(float), y, x0, file["ref_params"])


def resonance(count: int) -> Workload:
    """A Lorentzian line on a curved baseline. It played no part in tuning."""
    rng, t = np.random.default_rng(2), np.linspace(-1, 1, 64)
    truth = rng.uniform([2, -0.3, 0.08, 0.5, -0.3, -0.3], [6, 0.3, 0.2, 1.5, 0.3, 0.3], (count, 6))
    y = _simulate(resonance_model, t, truth) + 0.05 * rng.standard_normal((count, 64))
    x0 = np.stack(np.broadcast_arrays(np.ptp(y, axis=1), t[y.argmax(axis=1)], 0.12, y.min(axis=1), 0, 0), axis=1)
    return Workload(resonance_model, t, y, x0, truth)
