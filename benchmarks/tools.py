"""Timing and printing."""

import time
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax


def timed(run: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = jax.block_until_ready(run())
    return time.perf_counter() - start, result


def best_times(runs: Sequence[Callable[[], Any]], rounds: int = 5) -> list[float]:
    """The shortest time of each. They take turns, so that a slow spell of the machine hits all alike."""
    rows = [[timed(run)[0] for run in runs] for _ in range(rounds)]
    return [min(column) for column in zip(*rows, strict=True)]


def print_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """As Markdown."""
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, row)) + " |")
    print(flush=True)
