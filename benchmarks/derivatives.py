"""The time of a batch's value and gradient with respect to its data, beside the solve alone and peers."""

import functools
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .peers import Solver
from .problems import workloads
from .problems.workloads import Workload
from .throughput import COUNT, PEERS, STEP_LIMITS, mapped, ours
from .tools import best_times, print_table


def total(solve: Solver, work: Workload, y: Any) -> Any:
    return jnp.sum(
        jax.vmap(lambda x0, y: solve(work.residual, x0, (jnp.asarray(work.t), y))[0])(jnp.asarray(work.x0), y)
    )


def main() -> None:
    rows = []
    for name in ("decay", "spot"):
        work = getattr(workloads, name)(COUNT)
        solvers, best = [ours], work.costs(mapped(ours, work)())
        for peer in ("jaxopt", "optimistix GN", "optimistix LM"):
            candidates = (PEERS[peer](limit) for limit in STEP_LIMITS)
            solvers.append(
                next(
                    (s for s in candidates if np.mean(work.costs(mapped(s, work)()) <= best * (1 + 1e-6)) >= 0.99), None
                )
            )
        y = jax.device_put(work.y)
        runs = [
            functools.partial(jax.jit(jax.value_and_grad(functools.partial(total, s, work))), y) for s in solvers if s
        ]
        solve, *times = best_times([mapped(ours, work), *runs], 4)
        ratios = iter(f"{seconds / solve:.2f}" for seconds in times)
        rows.append([name, *(next(ratios) if solver else "not accurate" for solver in solvers)])
    print_table(
        ["Value and gradient, in units of our solve", "nmgn_jax", "jaxopt", "optimistix GN", "optimistix LM"], rows
    )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    main()
