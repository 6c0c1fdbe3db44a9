"""The 36 problems of Lampariello and Sciandrone's paper.

The paper prints counts but no definitions. These are the textbook problems, mostly from More,
Garbow and Hillstrom, with the starts and weights that reproduce its counts; see docs/method.md.
"""

import csv
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

VARIANTS = {"p1": {"p": 1}, "p20": {"p": 20}, "nmgnp": {"p": 20, "control": False}}


class Problem(NamedTuple):
    residual: Callable[..., Any]
    x0: np.ndarray
    args: tuple[float, ...] = ()


def rosenbrock(x: Any, w: float) -> Any:
    return jnp.concatenate([w * (x[1::2] - x[::2] ** 2), 1 - x[::2]])


def cube(x: Any, w: float) -> Any:
    return jnp.array([w * (x[1] - x[0] ** 3), 1 - x[0] ** 3])


def sine_valley(x: Any, w: float) -> Any:
    return jnp.array([w * (x[1] - jnp.sin(x[0])), x[0] / 2])


def power_valley(x: Any, w: float) -> Any:
    return jnp.array([w * (x[1] - x[0] ** 4), 1 - x[0]])


def powell_badly_scaled(x: Any) -> Any:
    return jnp.array([1e4 * x[0] * x[1] - 1, jnp.exp(-x[0]) + jnp.exp(-x[1]) - 1.0001])


def brown_badly_scaled(x: Any) -> Any:
    return jnp.array([x[0] - 1e6, x[1] - 2e-6, x[0] * x[1] - 2])


def freudenstein_roth(x: Any) -> Any:
    a, b = x
    return jnp.array([a - 13 + ((5 - b) * b - 2) * b, a - 29 + ((b + 1) * b - 14) * b])


def beale(x: Any) -> Any:
    return jnp.array([y - x[0] * (1 - x[1] ** i) for i, y in ((1, 1.5), (2, 2.25), (3, 2.625))])


def gulf(x: Any) -> Any:
    i = np.arange(1.0, 4.0)
    y = 25 + (-50 * np.log(i / 100)) ** (2 / 3)
    return jnp.exp(-(jnp.abs(y * 3 * i * x[1]) ** x[2]) / x[0]) - i / 100


def box_3d(x: Any) -> Any:
    t = np.arange(1, 5) / 10
    return jnp.exp(-t * x[0]) - jnp.exp(-t * x[1]) - x[2] * (np.exp(-t) - np.exp(-10 * t))


def gaussian(x: Any) -> Any:
    half = [0.0009, 0.0044, 0.0175, 0.0540, 0.1295, 0.2420, 0.3521]
    t = (8 - np.arange(1, 16)) / 2
    return x[0] * jnp.exp(-x[1] * (t - x[2]) ** 2 / 2) - np.array([*half, 0.3989, *half[::-1]])


def powell_singular(x: Any) -> Any:
    a, b, c, d = x
    return jnp.array([a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2])


def miele_cantrell(x: Any) -> Any:
    a, b, c, d = x
    return jnp.array([(jnp.exp(a) - b) ** 2, 10 * (b - c) ** 3, jnp.tan(c - d) ** 2, a**4])


def wood(x: Any) -> Any:
    a, b, c, d = x
    return jnp.array([10 * (b - a**2), 1 - a, 90**0.5 * (d - c**2), 1 - c, 10**0.5 * (b + d - 2), (b - d) / 10**0.5])


def helical_valley(x: Any) -> Any:
    theta = jnp.arctan(x[1] / x[0]) / (2 * np.pi) + jnp.where(x[0] < 0, 0.5, 0.0)
    return jnp.array([10 * (x[2] - 10 * theta), 10 * (jnp.sqrt(x[0] ** 2 + x[1] ** 2) - 1), x[2]])


def penalty_2(x: Any) -> Any:
    a, e, j = 1e-5**0.5, jnp.exp(x / 10), np.arange(2, 6)
    pairs = a * (e[1:] + e[:-1] - np.exp(j / 10) - np.exp((j - 1) / 10))
    return jnp.hstack([x[0] - 0.2, pairs, a * (e[1:] - np.exp(-0.1)), jnp.sum(np.arange(5.0, 0, -1) * x**2) - 1])


def biggs_exp6(x: Any) -> Any:
    t = np.arange(1, 8) / 10
    y = np.exp(-t) - 5 * np.exp(-10 * t) + 3 * np.exp(-4 * t)
    return x[2] * jnp.exp(-t * x[0]) - x[3] * jnp.exp(-t * x[1]) + x[5] * jnp.exp(-t * x[4]) - y


def chebyquad(x: Any) -> Any:
    polynomials = [jnp.ones_like(x), 2 * x - 1]
    while len(polynomials) < 10:
        polynomials.append(2 * (2 * x - 1) * polynomials[-1] - polynomials[-2])
    return jnp.array([jnp.mean(polynomials[i]) + (0 if i % 2 else 1 / (i**2 - 1)) for i in range(1, 10)])


def brown_almost_linear(x: Any) -> Any:
    return jnp.hstack([x[:-1] + jnp.sum(x) - 11, jnp.prod(x) - 1])


def broyden_tridiagonal(x: Any) -> Any:
    padded = jnp.pad(x, 1)
    return (3 - 2 * x) * x - padded[:-2] - 2 * padded[2:] + 1


def trigonometric(x: Any) -> Any:
    return 10 - jnp.sum(jnp.cos(x)) + np.arange(1.0, 11) * (1 - jnp.cos(x)) - jnp.sin(x)


def penalty_1(x: Any) -> Any:
    return jnp.hstack([1e-5**0.5 * (x - 1), jnp.sum(x**2) - 0.25])


def dixon(x: Any) -> Any:
    return jnp.hstack([1 - x[0], x[:-1] ** 2 - x[1:], 1 - x[-1]])


def variably_dimensioned(x: Any) -> Any:
    s = jnp.sum(np.arange(1.0, 11) * (x - 1))
    return jnp.hstack([x - 1, s, s**2])


def watson(x: Any) -> Any:
    powers = np.vander(np.arange(1, 30) / 29, 12, increasing=True)
    slopes = powers[:, :-1] @ (np.arange(1.0, 12) * x[1:])
    return jnp.hstack([slopes - (powers @ x) ** 2 - 1, x[0], x[1] - x[0] ** 2 - 1])


_VALLEYS = {
    "scaled_rosenbrock": (rosenbrock, [-1.2, 1], (4, 5, 6)),
    "extended_rosenbrock": (rosenbrock, [-1.2, 1] * 5, (4, 5, 6)),
    "scaled_cube": (cube, [-1.2, 1], (4, 5, 6)),
    "scaled_sine_valley": (sine_valley, [1.5 * np.pi, -1], (4, 5, 6)),
    "scaled_power_valley": (power_valley, [-1.2, 1], (2, 3, 4)),
}
_STARTS = {
    powell_badly_scaled: [0, 1],
    brown_badly_scaled: [1, 1],
    freudenstein_roth: [-10, 20],
    beale: [1, 1],
    gulf: [5, 2.5, 0.15],
    box_3d: [0, 10, 20],
    gaussian: [1, 1, 1],
    powell_singular: [3, -1, 0, 1],
    miele_cantrell: [10, 20, 20, 20],
    wood: [-3, -1, -3, -1],
    helical_valley: [-1, 0, 0],
    penalty_2: [0.5] * 5,
    biggs_exp6: [1, 2, 1, 1, 1, 1],
    chebyquad: np.arange(1, 10) / 10,
    brown_almost_linear: [0.5] * 10,
    broyden_tridiagonal: [0] * 10,
    trigonometric: [-0.5] * 10,
    penalty_1: np.arange(1, 11),
    dixon: [-2] * 10,
    variably_dimensioned: [1] * 9 + [0],
    watson: [0] * 12,
}
PROBLEMS = {
    f"{name}_1e{exponent}": Problem(residual, np.array(x0, float), (10 ** (exponent / 4),))
    for name, (residual, x0, exponents) in _VALLEYS.items()
    for exponent in exponents
} | {residual.__name__: Problem(residual, np.array(x0, float)) for residual, x0 in _STARTS.items()}


def printed_tables() -> dict[str, dict[str, str]]:
    """The paper's Tables 1 to 3 by problem. `exact` lists the entries that do not depend on rounding."""
    with Path(__file__).with_name("paper_tables.csv").open() as file:
        return {row["name"]: row for row in csv.DictReader(file)}
