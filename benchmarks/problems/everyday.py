"""Everyday models with noisy data and poor starts, and a judge that is independent of any solver."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax.numpy import exp, sin

from .workloads import Workload


class Family(NamedTuple):
    model: Callable[[Any, Any], Any]
    t: np.ndarray
    lowest: list[float]
    highest: list[float]


FAMILIES = {
    "exponential": Family(lambda p, t: p[0] * exp(-p[1] * t) + p[2], np.linspace(0, 5, 40), [1, 0.3, 0.2], [10, 3, 2]),
    "two exponentials": Family(
        lambda p, t: p[0] * exp(-p[1] * t) + p[2] * exp(-p[3] * t),
        np.linspace(0, 8, 60),
        [1, 2, 1, 0.1],
        [5, 6, 5, 0.6],
    ),
    "Gaussian peak": Family(
        lambda p, t: p[0] * exp(-0.5 * ((t - p[1]) / p[2]) ** 2) + p[3],
        np.linspace(0, 10, 60),
        [2, 3, 0.6, 0.2],
        [9, 7, 1.6, 2],
    ),
    "two Lorentzians": Family(
        lambda p, t: p[0] / (1 + ((t - p[1]) / p[2]) ** 2) + p[3] / (1 + ((t - p[4]) / p[5]) ** 2),
        np.linspace(0, 10, 80),
        [2, 2, 0.4, 2, 6, 0.4],
        [6, 4, 1, 6, 8, 1],
    ),
    "logistic": Family(
        lambda p, t: p[0] / (1 + exp(-p[1] * (t - p[2]))) + p[3],
        np.linspace(0, 20, 40),
        [5, 0.4, 6, 1],
        [50, 1.5, 14, 5],
    ),
    "Hill": Family(
        lambda p, t: p[0] + p[1] / (1 + (t / p[2]) ** p[3]),
        np.append(0, np.geomspace(0.01, 100, 29)),
        [0.2, 2, 0.3, 0.7],
        [1, 9, 5, 2.5],
    ),
    "power law": Family(lambda p, t: p[0] * t ** p[1] + p[2], np.linspace(1, 30, 40), [0.5, 0.4, 1], [5, 2.2, 10]),
    "damped oscillation": Family(
        lambda p, t: p[0] * exp(-p[1] * t) * sin(p[2] * t + p[3]),
        np.linspace(0, 6, 80),
        [1, 0.2, 1.5, 0.3],
        [5, 0.8, 4, 2],
    ),
    "rational": Family(
        lambda p, t: (p[0] + p[1] * t) / (1 + p[2] * t + p[3] * t**2),
        np.linspace(0, 8, 40),
        [0.5, 2, 0.2, 0.2],
        [2, 8, 1, 1],
    ),
    "saturation": Family(lambda p, t: p[0] * t / (p[1] + t), np.geomspace(1e-6, 1e-3, 12), [1e3, 1e-5], [1e5, 2e-4]),
}


def workload(name: str, count: int, seed: int = 0) -> Workload:
    """Noise is 0.3% to 3% of the signal's range. Starts are the truth times exp(0.7 z)."""
    family, rng = FAMILIES[name], np.random.default_rng([seed, *name.encode()])
    truth = rng.uniform(family.lowest, family.highest, (count, len(family.lowest)))
    clean = np.asarray(family.model(truth.T[..., None], family.t))
    noise = np.ptp(clean, axis=1, keepdims=True) * 10 ** rng.uniform(-2.5, -1.5, (count, 1))
    y = clean + noise * rng.standard_normal(clean.shape)
    return Workload(family.model, family.t, y, truth * np.exp(0.7 * rng.standard_normal(truth.shape)), truth)


def coordinate_gains(work: Workload, x: Any) -> np.ndarray:
    """For each fit, the largest relative fall in cost from moving one parameter by up to 10%, in float64.

    It uses cost values alone. At a stationary point it is rounding error.
    """
    x = np.asarray(x, np.float64)
    costs = work.costs(x)
    moves = np.concatenate([sign * np.geomspace(1e-7, 0.1, 19) for sign in (-1, 1)])
    lowest = costs
    for column in np.eye(x.shape[1]):
        # Follow the cost down from x only while it falls, so that another basin does not count.
        for ladder in moves.reshape(2, -1):
            previous, falling = costs, np.ones(len(x), bool)
            for move in ladder:
                trial = work.costs(x * (1 + move * column))
                falling &= trial <= previous * (1 + 1e-12)
                lowest, previous = np.where(falling, np.minimum(lowest, trial), lowest), trial
    with np.errstate(invalid="ignore"):
        return np.nan_to_num(1 - lowest / costs, nan=1.0)
