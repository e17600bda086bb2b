"""Pose graphs from the example files of GTSAM, and these and bundle adjustment in its own terms."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import gtsam
import jax
import jax.numpy as jnp
import numpy as np

from bench.yardstick.bundles import Bundle

# The noise of the prior that holds the first pose, of a move in the plane, and of a shift and a turn in space.
ANCHOR, PLANE_NOISE, SHIFT_NOISE, TURN_NOISE = 1e-3, np.array([0.05, 0.05, 0.02]), 0.1, 0.05
# The weight of the residual that holds a quaternion's length at one.
UNIT_LENGTH = 10.0


class Graph(NamedTuple):
    """A fit, and GTSAM's `factors` and `values` for the same. `as_x` turns its values into our variables."""

    residual: Callable[[Any], Any]
    x0: Any
    factors: Any
    values: Any
    as_x: Callable[[Any], Any]


class Edges(NamedTuple):
    """Edge k measures the pose `heads[k]` as seen from `tails[k]`."""

    tails: np.ndarray
    heads: np.ndarray
    numbers: np.ndarray


def _read(name: str, tag: str, width: int, n_poses: int) -> Edges:
    rows = (line.split() for line in Path(gtsam.findExampleDataFile(name)).read_text().splitlines())
    table = np.array([row[1 : 3 + width] for row in rows if row[:1] == [tag]], float)
    table = table[np.maximum(table[:, 0], table[:, 1]) < n_poses]
    return Edges(tails=table[:, 0].astype(int), heads=table[:, 1].astype(int), numbers=table[:, 2:])


def _graph(residual: Callable[[Any], Any], edges: Edges, moves: list[Any], noise: np.ndarray, row: Any) -> Graph:
    """It starts from odometry. `row` gives our variables for one of GTSAM's poses."""
    pose, factors, values, steps = type(moves[0]), gtsam.NonlinearFactorGraph(), gtsam.Values(), {}
    between, prior = (getattr(gtsam, f"{kind}Factor{pose.__name__}") for kind in ("Between", "Prior"))
    factors.add(prior(0, pose(), gtsam.noiseModel.Isotropic.Sigma(noise.size, ANCHOR)))
    for tail, head, move in zip(edges.tails, edges.heads, moves, strict=True):
        factors.add(between(tail, head, move, gtsam.noiseModel.Diagonal.Sigmas(noise)))
        if abs(head - tail) == 1:
            steps[max(head, tail)] = move if head > tail else move.inverse()
    last = pose()
    for key in range(len(steps) + 1):
        last = last.compose(steps.get(key, pose()))
        values.insert(key, last)

    def as_x(found: Any) -> np.ndarray:
        return np.array([row(getattr(found, f"at{pose.__name__}")(key)) for key in range(found.size())])

    return Graph(residual, as_x(values), factors, values, as_x)


def plane(n_poses: int = 3000) -> Graph:
    """A pose is a position and a heading."""
    edges = _read("w10000.graph", "EDGE2", 3, n_poses)

    def residual(x: Any) -> Any:
        (east, north, turn), heading = (x[edges.heads] - x[edges.tails]).T, x[edges.tails, 2]
        ahead = jnp.cos(heading) * east + jnp.sin(heading) * north
        left = jnp.cos(heading) * north - jnp.sin(heading) * east
        errors = jnp.stack([ahead, left, turn], axis=1) - edges.numbers
        wrapped = jnp.arctan2(jnp.sin(errors[:, 2:]), jnp.cos(errors[:, 2:]))
        return jnp.hstack([errors[:, :2], wrapped]) / PLANE_NOISE, x[0] / ANCHOR

    moves = [gtsam.Pose2(*numbers) for numbers in edges.numbers]
    return _graph(residual, edges, moves, PLANE_NOISE, lambda pose: [pose.x(), pose.y(), pose.theta()])


def _from_frame(frame: Any, quaternion: Any) -> Any:
    """The conjugate of `frame` times the other. The real part comes first."""
    vector = frame[0] * quaternion[1:] - quaternion[0] * frame[1:] - jnp.cross(frame[1:], quaternion[1:])
    return jnp.append(frame @ quaternion, vector)


def _position_and_quaternion(pose: Any) -> np.ndarray:
    quaternion = pose.rotation().toQuaternion()
    return np.r_[pose.translation(), quaternion.w(), quaternion.x(), quaternion.y(), quaternion.z()]


def sphere(n_poses: int = 2500) -> Graph:
    """A pose is a position and a quaternion."""
    edges = _read("sphere2500.txt", "EDGE3", 6, n_poses)
    moves = [gtsam.Pose3(gtsam.Rot3.RzRyRx(*numbers[3:]), numbers[:3]) for numbers in edges.numbers]
    measured = np.array([_position_and_quaternion(move) for move in moves])

    def error(tail: Any, head: Any, move: Any) -> Any:
        frame, attitude = tail[3:] / jnp.linalg.norm(tail[3:]), head[3:] / jnp.linalg.norm(head[3:])
        shift = head[:3] - tail[:3]
        across = 2 * jnp.cross(frame[1:], shift)
        seen = shift - frame[0] * across + jnp.cross(frame[1:], across)
        turn = 2 * _from_frame(move[3:], _from_frame(frame, attitude))[1:]
        return (seen - move[:3]) / SHIFT_NOISE, turn / TURN_NOISE

    def residual(x: Any) -> Any:
        lengths = UNIT_LENGTH * (jnp.sum(x[:, 3:] ** 2, axis=1) - 1)
        return jax.vmap(error)(x[edges.tails], x[edges.heads], measured), lengths, x[0, :3] / ANCHOR, x[0, 4:] / ANCHOR

    return _graph(residual, edges, moves, np.repeat([TURN_NOISE, SHIFT_NOISE], 3), _position_and_quaternion)


def of_bundle(bundle: Bundle) -> Graph:
    """GTSAM's camera has the same lens, and the inverse of our pose."""
    factors, values, noise = gtsam.NonlinearFactorGraph(), gtsam.Values(), gtsam.noiseModel.Unit.Create(2)
    n_cameras = len(bundle.x0["cameras"])
    for camera, point, pixel in zip(bundle.cameras, bundle.points, bundle.pixels, strict=True):
        factors.add(gtsam.GeneralSFMFactorCal3Bundler(pixel, noise, camera, n_cameras + point))
    for key, camera in enumerate(bundle.x0["cameras"]):
        rotation = gtsam.Rot3.Quaternion(*np.r_[1, camera[:3]] / np.sqrt(1 + camera[:3] @ camera[:3]))
        pose, lens = gtsam.Pose3(rotation, camera[3:6]).inverse(), gtsam.Cal3Bundler(*camera[6:], 0, 0)
        values.insert(key, gtsam.PinholeCameraCal3Bundler(pose, lens))
    for key, point in enumerate(bundle.x0["points"], n_cameras):
        values.insertPoint3(key, point)

    def row(camera: Any) -> np.ndarray:
        pose, lens = _position_and_quaternion(camera.pose().inverse()), camera.calibration()
        return np.r_[pose[4:] / pose[3], pose[:3], lens.fx(), lens.k1(), lens.k2()]

    def as_x(found: Any) -> dict[str, np.ndarray]:
        return {
            "cameras": np.array([row(found.atPinholeCameraCal3Bundler(key)) for key in range(n_cameras)]),
            "points": np.array([found.atPoint3(key) for key in range(n_cameras, found.size())]),
        }

    return Graph(bundle.residual, bundle.x0, factors, values, as_x)
