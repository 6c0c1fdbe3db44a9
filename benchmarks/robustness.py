"""Everyday fits from poor starts, bounded and robust fits, and the kidney T1 maps, beside peers."""

import collections
import warnings
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import nmgn_jax as nmgn

from .peers import SciPy, optimistix_solver
from .problems import everyday
from .problems.data import DATA
from .problems.workloads import Workload
from .tools import print_table

FITS_PER_FAMILY = 100
SEED = 1  # the defaults were chosen on seed 0
# A success is false if moving one parameter downhill gains more than the first figure; a failure is
# false if no move gains the second and the cost is at least as low as the truth's.
GAINS = {np.float64: (1e-6, 1e-9), np.float32: (1e-3, 1e-6)}


def solutions(work: Workload) -> Iterator[tuple[str, Any, Any]]:
    ours = nmgn.least_squares_batch(work.residual, work.x0, (work.t, work.y), in_axes=(0, None, 0))
    yield "nmgn_jax", ours.x, ours.success
    scipy = SciPy(lambda x, t, y: work.residual(x.astype(y.dtype), t, y).astype(float))
    for method in ("trf", "lm"):
        results = [scipy(x0.astype(float), (work.t, y), method=method) for x0, y in zip(work.x0, work.y, strict=True)]
        yield f"SciPy {method}", [result.x for result in results], [result.success for result in results]
    solve = optimistix_solver("LevenbergMarquardt", 1e-8 if work.y.dtype == np.float64 else 1e-4, max_steps=1000)
    with jax.enable_x64(work.y.dtype == np.float64):
        x, success = jax.jit(jax.vmap(lambda x0, y: solve(work.residual, x0, (work.t, y))))(work.x0, work.y)
    yield "optimistix LM", x, success


def everyday_fits() -> None:
    counts: dict[tuple[str, str], Any] = collections.defaultdict(int)
    for dtype, (too_much, nothing) in GAINS.items():
        for family in everyday.FAMILIES:
            work = everyday.workload(family, FITS_PER_FAMILY, SEED).astype(dtype)
            for name, x, success in solutions(work):
                gains, success = everyday.coordinate_gains(work, x), np.asarray(success)
                good = work.costs(x) <= work.costs(work.truth)
                verdicts = [
                    success & (gains <= too_much),
                    success & (gains <= too_much) & good,
                    success & (gains > too_much),
                    ~success & (gains <= nothing) & good,
                ]
                counts[dtype.__name__, name] += np.sum(verdicts, axis=1)
    header = [
        "Precision",
        "Solver",
        f"Solved, of {FITS_PER_FAMILY * len(everyday.FAMILIES):,}",
        "As good as the truth",
        "False successes",
        "False failures",
    ]
    print_table(header, [[*key, *figures] for key, figures in counts.items()])


def bounded_and_robust_fits() -> None:
    """Ten bounded fits and ten with outliers for each family."""
    rng, as_low = np.random.default_rng(SEED), collections.Counter[str]()
    for index, family in enumerate(everyday.FAMILIES):
        work = everyday.workload(family, 20, SEED + 1)
        scipy, loss = SciPy(work.residual), ("soft_l1", "huber", "cauchy", "arctan")[index % 4]
        for row, (truth, y) in enumerate(zip(work.truth, work.y, strict=True)):
            x0 = truth * np.exp(0.2 * rng.standard_normal(truth.shape))
            if row < 10:
                lower = truth * rng.uniform(0.4, 1.1, truth.shape)
                options: dict[str, Any] = {"bounds": (lower, lower + truth * rng.uniform(0.2, 1.5, truth.shape))}
                x0 = np.clip(x0, *options["bounds"])
            else:
                options = {"loss": loss, "f_scale": 0.03 * float(np.ptp(y))}
                y = y + np.ptp(y) * rng.standard_normal(y.shape) * (rng.random(y.shape) < 0.1)
            ours = nmgn.least_squares(work.residual, x0, (work.t, y), **options)
            as_low["bounded" if row < 10 else "robust"] += bool(
                ours.cost <= scipy(x0, (work.t, y), **options).cost * (1 + 1e-6)
            )
    print_table(["Fits", "Cost as low as SciPy's, of 100"], as_low.items())


def kidney_t1() -> None:
    with np.load(DATA / "mri" / "kidney_t1.npz") as file:
        y, times, reference = (
            file["signal"][tuple(file["ref_index"].T)].astype(float),
            file["ti_ms"][2],
            file["ref_rss"],
        )

    def residual(x: Any, y: Any) -> Any:
        return jnp.abs(x[0] - x[1] * jnp.exp(-times / x[2])) - y

    starts = np.stack(np.broadcast_arrays(y.max(axis=1), 2 * y.max(axis=1), 1000.0), axis=1)
    bounds = ([0, -np.inf, 50], [np.inf, np.inf, 5000])
    ours, scipy = nmgn.least_squares_batch(residual, starts, (y,), bounds=bounds), SciPy(residual, bounds=bounds)
    theirs = [scipy(x0, (row,)) for x0, row in zip(starts, y, strict=True)]
    results = {"nmgn_jax": (ours.cost, ours.success), "SciPy trf": np.array([(r.cost, r.success) for r in theirs]).T}
    rows = [
        [name, f"{np.mean(2 * cost <= reference * (1 + 1e-6)):.2%}", f"{np.mean(success):.2%}"]
        for name, (cost, success) in results.items()
    ]
    print_table([f"{len(y):,} kidney T1 fits", "Reach the reference", "Report success"], rows)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", RuntimeWarning)  # overflow in the costs of failed fits
    everyday_fits()
    bounded_and_robust_fits()
    if DATA.is_dir():
        kidney_t1()
