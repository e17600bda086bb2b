"""What surrounds an eager solve is native code too, if it only moves and selects entries."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsqp.execution.layout import lay_out
from jaxsqp.execution.surroundings import with_native_surroundings

ARGS = {"a": np.array([[1.0, -2.0], [np.nan, -0.0]]), "b": np.float64(3)}


@pytest.mark.parametrize(
    ("finish", "layout", "calls"), [(jnp.negative, "auto", 3), (jnp.exp, "auto", 1), (jnp.negative, "xla", 0)]
)
def test_the_result_is_the_same(monkeypatch, finish, layout, calls):
    monkeypatch.setattr(jax, "device_count", lambda: 1)

    @jax.jit
    def function(parts):
        flat = jnp.append(parts["a"].ravel(), parts["b"])
        x, total = lay_out(lambda x: (2 * x, x[0] + x[1]), layout)(jax.lax.stop_gradient(flat))
        return {"a": x[:4].reshape(2, 2), "low": jnp.where(x < 0, finish(x), 0), "kept": (total, parts["b"], flat, 7)}

    surrounded = with_native_surroundings(function)
    assert surrounded.lower(ARGS).as_text().count("@jaxsqp_native") == calls
    jax.tree.map(lambda *pair: np.testing.assert_array_equal(*pair, strict=True), surrounded(ARGS), function(ARGS))


def test_each_of_several_solves_stays_a_part_of_its_own(monkeypatch):
    monkeypatch.setattr(jax, "device_count", lambda: 1)

    def function(x):
        first = lay_out(jnp.cumsum, "auto")(x - 1)
        return jnp.abs(lay_out(jnp.cumprod, "auto")(first + x)), first

    surrounded, x = with_native_surroundings(function), np.arange(-2.0, 2.0)
    assert surrounded.lower(x).as_text().count("@jaxsqp_native") == 5
    np.testing.assert_array_equal(surrounded(x), [[5, 30, 180, 900], [-3, -5, -6, -6]])
