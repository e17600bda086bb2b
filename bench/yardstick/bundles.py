"""Bundle adjustment: cameras on a ring look at a cloud of points. Nothing fixes the scene's place, attitude or size."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.spatial.transform import Rotation

RING, FOCAL_LENGTH = 8.0, 500.0


class Bundle(NamedTuple):
    """Observation k is of `points[k]` by `cameras[k]`, at `pixels[k]`, with a noise of one pixel."""

    residual: Callable[[Any], Any]
    x0: dict[str, np.ndarray]
    cameras: np.ndarray
    points: np.ndarray
    pixels: np.ndarray


def project(camera: Any, point: Any) -> Any:
    """A camera is a Gibbs vector and a translation into its frame, a focal length, and two radial distortions."""
    gibbs, translation, (focal_length, k1, k2) = camera[:3], camera[3:6], camera[6:]
    turned = jnp.cross(gibbs, point)
    seen = point + 2 * (turned + jnp.cross(gibbs, turned)) / (1 + gibbs @ gibbs) + translation
    image = seen[:2] / seen[2]
    square = image @ image
    return focal_length * (1 + square * (k1 + square * k2)) * image


def bundle(n_cameras: int = 30, n_points: int = 4000, views: int = 5, outliers: float = 0.0, seed: int = 0) -> Bundle:
    """Each point is seen by so many `views` on average. This share of `outliers` is off by some 30 pixels."""
    rng = np.random.default_rng(seed)
    angles = np.c_[rng.uniform(-0.4, 0.4, n_cameras), np.linspace(-1.3, 1.3, n_cameras), rng.normal(0, 0.2, n_cameras)]
    quaternions = Rotation.from_euler("xyz", angles).as_quat()
    translations = rng.normal([0, 0, RING], 0.5, (n_cameras, 3))
    lenses = rng.normal([FOCAL_LENGTH, -0.1, 0.02], [20, 0.02, 0.005], (n_cameras, 3))
    truth = {
        "cameras": np.c_[quaternions[:, :3] / quaternions[:, 3:], translations, lenses],
        "points": rng.uniform(-2.5, 2.5, (n_points, 3)),
    }
    counts = np.minimum(3 + rng.poisson(views - 3, n_points), n_cameras)
    cameras = np.concatenate([np.sort(rng.choice(n_cameras, count, replace=False)) for count in counts])
    points = np.repeat(np.arange(n_points), counts)

    def predict(x: Any) -> Any:
        return jax.vmap(project)(x["cameras"][cameras], x["points"][points])

    noise = np.where(rng.random((points.size, 1)) < outliers, 30, 1) * rng.normal(size=(points.size, 2))
    pixels = np.asarray(jax.jit(predict)(truth)) + noise
    x0 = {
        "cameras": np.c_[
            rng.normal(truth["cameras"][:, :6], np.repeat([0.01, 0.1], 3)), [[FOCAL_LENGTH, 0, 0]] * n_cameras
        ],
        "points": rng.normal(truth["points"], 0.1),
    }
    return Bundle(lambda x: predict(x) - pixels, x0, cameras, points, pixels)
