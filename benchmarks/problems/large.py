"""Bundle adjustment, pose graphs, and a synthetic problem of any size."""

import lzma
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from .data import DATA


class Problem(NamedTuple):
    residual: Callable[..., Any]
    x0: Any
    args: tuple[Any, ...]
    best_cost: float


BUNDLES = {21: ("problem-21-11315-pre.txt.xz", 30378.636), 39: ("problem-39-18060-pre.txt.xz", 60438.829)}
CHI_SQUARES = {"intel": 45.004696, "input_INTEL": 215.83023, "CSAIL": 40.555129, "manhattan": 3549.0368}


def reprojection(x: Any, camera_index: Any, point_index: Any, pixels: Any) -> Any:
    camera, point = x["cameras"][camera_index], x["points"][point_index]
    # The offset keeps the derivative finite for a camera that is not rotated.
    angle = jnp.sqrt(jnp.sum(camera[:, :3] ** 2, axis=1, keepdims=True) + 1e-30)
    axis = camera[:, :3] / angle
    along = axis * jnp.sum(axis * point, axis=1, keepdims=True)
    seen = along + (point - along) * jnp.cos(angle) + jnp.cross(axis, point) * jnp.sin(angle) + camera[:, 3:6]
    plane = -seen[:, :2] / seen[:, 2:]
    radius = jnp.sum(plane**2, axis=1, keepdims=True)
    return camera[:, 6:7] * (1 + camera[:, 7:8] * radius + camera[:, 8:9] * radius**2) * plane - pixels


def bundle_text(cameras: int) -> str:
    return lzma.decompress((DATA / "bal" / BUNDLES[cameras][0]).read_bytes()).decode()


def bundle(cameras: int) -> Problem:
    numbers = np.array(bundle_text(cameras).split(), float)
    observations, start = np.split(numbers[3:], [4 * int(numbers[2])])
    observations = observations.reshape(-1, 4)
    x0 = {"cameras": start[: 9 * cameras].reshape(-1, 9), "points": start[9 * cameras :].reshape(-1, 3)}
    camera_index, point_index = observations[:, :2].T.astype(np.int32)
    return Problem(reprojection, x0, (camera_index, point_index, observations[:, 2:]), BUNDLES[cameras][1])


def _rotated_back(angle: Any, x: Any, y: Any) -> tuple[Any, Any]:
    return jnp.cos(angle) * x + jnp.sin(angle) * y, jnp.cos(angle) * y - jnp.sin(angle) * x


def pose_errors(poses: Any, first: Any, second: Any, measured: Any, root_information: Any) -> Any:
    """g2o's objective. No pose is fixed, so three directions are free."""
    origin = poses[first]
    change = poses[second] - origin
    x, y = _rotated_back(origin[:, 2], change[:, 0], change[:, 1])
    turn = (change[:, 2] - measured[:, 2] + np.pi) % (2 * np.pi) - np.pi
    errors = jnp.stack([*_rotated_back(measured[:, 2], x - measured[:, 0], y - measured[:, 1]), turn], axis=1)
    return jnp.sum(root_information * errors[:, :, None], axis=1)


def pose_graph(name: str) -> Problem:
    rows = [
        line.split()
        for line in lzma.decompress((DATA / "posegraph" / f"{name}.g2o.xz").read_bytes()).decode().splitlines()
    ]
    vertices, edges = (
        np.array([row[1:] for row in rows if row[:1] == [kind]], float) for kind in ("VERTEX_SE2", "EDGE_SE2")
    )
    (first, second), measured = edges[:, :2].T.astype(np.int32), edges[:, 2:5]
    information = edges[:, 5:][:, [[0, 1, 2], [1, 3, 4], [2, 4, 5]]]
    poses = vertices[np.argsort(vertices[:, 0]), 1:] if len(vertices) else _odometry(first, second, measured)
    return Problem(
        pose_errors, poses, (first, second, measured, np.linalg.cholesky(information)), CHI_SQUARES[name] / 2
    )


def _odometry(first: np.ndarray, second: np.ndarray, measured: np.ndarray) -> np.ndarray:
    moves = {i: move for i, j, move in zip(first, second, measured, strict=True) if j == i + 1}
    poses = np.zeros((len(moves) + 1, 3))
    for i in range(len(moves)):
        (dx, dy, turn), cos, sin = moves[i], np.cos(poses[i, 2]), np.sin(poses[i, 2])
        poses[i + 1] = poses[i] + [cos * dx - sin * dy, sin * dx + cos * dy, turn]
    return poses


def broyden_tridiagonal(x: Any) -> Any:
    padded = jnp.pad(x, 1)
    return (3 - 2 * x) * x - padded[:-2] - 2 * padded[2:] + 1


def chain(n: int) -> Problem:
    return Problem(broyden_tridiagonal, -np.ones(n), (), 0.0)
