"""NIST StRD: runs that reach 6 certified digits, and the evaluations that they take, beside SciPy."""

import jax
import numpy as np

import nmgn_jax as nmgn

from .peers import SciPy
from .problems import nist
from .problems.data import require_data
from .tools import print_table

TIGHT = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15, "max_nfev": 2000}
PEERS = {"SciPy defaults": {}, "SciPy trf, 1e-15": TIGHT, "MINPACK, 1e-15": TIGHT | {"method": "lm"}}
PERTURBATIONS = 15


def main() -> None:
    runs: dict[str, list[list[tuple[bool, int]]]] = {name: [] for name in ("nmgn_jax", *PEERS)}
    for problem in map(nist.load, nist.MODELS):
        starts, args = np.concatenate([problem.starts, problem.perturbed_starts(PERTURBATIONS)]), (problem.x, problem.y)
        ours = nmgn.least_squares_batch(problem.residual, starts, args, in_axes=(0, None, None))
        runs["nmgn_jax"].append(
            [(ok and problem.digits(x) >= 6, nfev) for x, ok, nfev in zip(ours.x, ours.success, ours.nfev, strict=True)]
        )
        scipy = SciPy(problem.residual)
        for name, options in PEERS.items():
            results = [scipy(start, args, **options) for start in starts]
            runs[name].append([(problem.digits(result.x) >= 6, result.nfev) for result in results])

    tables = {name: np.array(rows).transpose(2, 0, 1) for name, rows in runs.items()}
    minpack_solved, minpack_evaluations = tables["MINPACK, 1e-15"][:, :, :2]
    rows = []
    for name, (solved, evaluations) in tables.items():
        both = (solved[:, :2] & minpack_solved) == 1
        ratio = np.exp(np.mean(np.log(evaluations[:, :2][both] / minpack_evaluations[both])))
        rows.append(
            [
                name,
                solved[:, :2].sum(),
                solved[:, 2:].sum(),
                f"{ratio:.2f}",
                f"{evaluations[:, :2][both].sum() / minpack_evaluations[both].sum():.2f}",
            ]
        )
    print_table(
        ["Solver", "Of 54", f"Of {54 * PERTURBATIONS} perturbed", "Evaluations, geometric mean", "Evaluations, total"],
        rows,
    )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    require_data()
    main()
