"""Fits per second on batches of small problems, beside every peer at its fastest accurate setting."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

import nmgn_jax as nmgn

from .peers import SciPy, Solver, jaxopt_solver, nlls_gram_solver, optimistix_solver
from .problems import workloads
from .problems.data import DATA
from .problems.workloads import Workload
from .tools import best_times, print_table, timed

COUNT = 20_000
SCIPY_COUNT = 300
ROUNDS = 8
# Under vmap a peer runs until its slowest lane ends, so its best setting is the lowest step limit that
# is still accurate. That limit is found here with hindsight. The last one lets it stop by itself.
STEP_LIMITS = (4, 6, 8, 12, 20, 50)
PEERS: dict[str, Callable[[int], Solver]] = {
    "jaxopt": lambda limit: jaxopt_solver(1e-6, limit, solver="cholesky", materialize_jac=True),
    "optimistix GN": lambda limit: optimistix_solver("GaussNewton", 1e-4, True, limit),
    "optimistix LM": lambda limit: optimistix_solver("LevenbergMarquardt", 1e-4, True, limit),
    "nlls_gram": lambda limit: nlls_gram_solver(1e-6, limit),
}
OURS = ("nmgn_jax vmap", "nmgn_jax batch")


class Entry(NamedTuple):
    run: Callable[[], Any]
    first_call: float
    accurate: float
    count: int


def ours(residual: Callable[..., Any], x0: Any, args: tuple[Any, ...]) -> tuple[Any, Any]:
    result = nmgn.least_squares(residual, x0, args, ftol=1e-8)
    return result.x, result.success


def mapped(solve: Solver, work: Workload) -> Callable[[], Any]:
    function = jax.jit(jax.vmap(lambda x0, y: solve(work.residual, x0, (work.t, y))))
    inputs = jax.device_put((work.x0, work.y))
    return lambda: function(*inputs)[0]


def batched(work: Workload) -> Callable[[], Any]:
    return lambda: nmgn.least_squares_batch(work.residual, work.x0, (work.t, work.y), in_axes=(0, None, 0), ftol=1e-8).x


def entries(work: Workload) -> dict[str, Entry]:
    exact = work.astype(np.float64)
    best = work.costs(
        nmgn.least_squares_batch(lambda *a: work.residual(*a), exact.x0, (exact.t, exact.y), in_axes=(0, None, 0)).x
    )

    def enter(run: Callable[[], Any], count: int = len(work.y)) -> Entry:
        with jax.enable_x64(work.y.dtype == np.float64):
            seconds, x = timed(run)
        costs = work._replace(y=work.y[:count]).costs(x)
        best[:count] = np.minimum(best[:count], costs)
        return Entry(run, seconds, float(np.mean(costs <= best[:count] * (1 + 1e-6))), count)

    found, scipy = {}, SciPy(work.residual, method="lm")
    for name, make in PEERS.items():
        for limit in STEP_LIMITS:
            found[name] = enter(mapped(make(limit), work))
            if found[name].accurate >= 0.99:
                break
        found[f"{name}, self-stopping"] = (
            found[name] if limit == STEP_LIMITS[-1] else enter(mapped(make(STEP_LIMITS[-1]), work))
        )
    found["SciPy loop"] = enter(
        lambda: np.array([scipy(exact.x0[i], (work.t, work.y[i])).x for i in range(SCIPY_COUNT)]), SCIPY_COUNT
    )
    return found | dict(zip(OURS, (enter(mapped(ours, work)), enter(batched(work))), strict=True))


def compare(dtype: Any) -> dict[str, dict[str, float]]:
    """Print one table, and return the rates of those that were accurate."""
    makers = {name: functools.partial(getattr(workloads, name), COUNT) for name in ("decay", "spot", "resonance")}
    columns, rates = {}, {}
    for name, make in (makers | ({"kidney": workloads.kidney} if DATA.is_dir() else {})).items():
        found = entries(make().astype(dtype))
        accurate = {label: entry for label, entry in found.items() if entry.accurate >= 0.99}
        with jax.enable_x64(dtype == np.float64):
            seconds = dict(zip(accurate, best_times([entry.run for entry in accurate.values()], ROUNDS), strict=True))
        rates[name] = rate = {label: found[label].count / seconds[label] for label in accurate}
        for peer in PEERS.keys() & rate.keys():  # a peer's row shows the faster of its two settings
            rate[peer] = max(rate[peer], rate.get(f"{peer}, self-stopping", 0))
        cells = {
            label: f"{rate[label]:,.0f}" if label in rate else f"misses {1 - entry.accurate:.0%}"
            for label, entry in found.items()
            if "self" not in label
        }
        tuned = max(value for label, value in rate.items() if label not in OURS)
        stopping = max(value for label, value in rate.items() if "self" in label or "SciPy" in label)
        cells["ratio to the fastest peer"] = " / ".join(f"**{rate.get(label, 0) / tuned:.1f}**" for label in OURS)
        cells["ratio to the fastest self-stopping peer"] = " / ".join(
            f"{rate.get(label, 0) / stopping:.1f}" for label in OURS
        )
        cells["compile time, s"] = " / ".join(
            f"{found[label].first_call - seconds.get(label, np.nan):.1f}" for label in OURS
        )
        columns[name] = cells
    print_table(
        [f"Fits per second, {dtype.__name__}", *columns],
        [[label, *(column[label] for column in columns.values())] for label in cells],
    )
    return rates


def draw(rates: dict[str, dict[str, float]], path: Path) -> None:
    import matplotlib.pyplot as plt

    labels = ["SciPy loop", *PEERS, *OURS]
    figure, axes = plt.subplots(1, len(rates), figsize=(11, 3.1), sharey=True, layout="constrained")
    for ax, (name, rate) in zip(axes, rates.items(), strict=True):
        values = [rate.get(label, 0) / 1000 for label in labels]
        bars = ax.barh(labels, values, color=["C0" if label in OURS else "0.7" for label in labels])
        ax.bar_label(
            bars,
            [f"{value:,.{0 if value >= 10 else 1}f}" if value else "not accurate" for value in values],
            padding=3,
            fontsize=9,
        )
        ax.set(title=name, xlim=(0, 1.25 * max(values)), xticks=[])
        ax.spines[["top", "right", "bottom"]].set_visible(False)
    figure.supxlabel("thousand fits per second at equal accuracy (float64, two CPU cores)", fontsize=10)
    figure.savefig(path, dpi=120)
