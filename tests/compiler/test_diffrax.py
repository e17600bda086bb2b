"""Diffrax's solvers are native code, and keep a problem sparse."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from bench.fuzz.compare import SETTINGS, check, natively
from jaxsqp.model.assembly import assemble
from jaxsqp.solver.choice import choose_method

diffrax = pytest.importorskip("diffrax")

TIMES = np.linspace(0.2, 1, 3)


def decay(rates, solver, **options):
    term = diffrax.ODETerm(lambda t, y, rates: -rates * y[::-1] * y)
    options = {"adjoint": diffrax.ForwardMode(), "saveat": diffrax.SaveAt(ts=TIMES)} | options
    return diffrax.diffeqsolve(term, solver, 0.0, 1.0, 0.1, jnp.ones(2), rates, **options).ys


def test_an_implicit_solver_and_its_jacobian_agree_with_xla():
    solver = diffrax.ImplicitEuler(root_finder=diffrax.VeryChord(rtol=1e-6, atol=1e-6))
    rates = np.array([[0.3, 0.2], [0.1, 0.4]])
    check(jax.jacfwd(lambda rates: decay(rates, solver)), [rates], 256, SETTINGS[1:2])


def test_the_default_adjoint_gives_the_gradient_of_eulers_steps():
    def total(rates):
        return decay(rates, diffrax.Euler(), adjoint=diffrax.RecursiveCheckpointAdjoint(), max_steps=16).sum()

    def by_hand(rates):
        states = [np.ones(2)]
        for _ in range(10):
            states.append(states[-1] * (1 - 0.1 * rates * states[-1][::-1]))
        return np.sum(states[2::4])

    rates = np.array([0.3, 0.2])
    expected = [by_hand(rates + 1e-30j * step).imag / 1e-30 for step in np.eye(2)]
    np.testing.assert_allclose(natively(jax.grad(total), [rates[None]], SETTINGS[1])[0][0], expected, rtol=1e-12)


def test_its_error_reaches_the_user():
    with pytest.raises(Exception, match="maximum number of solver steps"):
        natively(lambda rates: decay(rates, diffrax.Euler(), max_steps=2), [np.ones((1, 2))], SETTINGS[1])


def test_stages_under_vmap_stay_apart():
    def stages(x):
        return jax.vmap(lambda rates: decay(rates, diffrax.Euler()))(x.reshape(-1, 2))

    model = assemble(lambda x: x @ x, np.ones(30), (), stages, None, None, (), False, None).model
    jacobian = model.plan[model.staged.constraints[0]].expression.patterns.jacobian
    np.testing.assert_array_equal(jacobian.mask, np.kron(np.eye(15), np.ones((6, 2))))


def test_a_fit_through_a_solver_takes_no_second_derivatives_of_it():
    solver = diffrax.Tsit5()
    fit = assemble(
        lambda rates: decay(rates, solver), np.ones(2), (1.0,), None, None, None, (), False, None, loss="linear"
    )
    assert choose_method("auto", fit.model).method.hessian == "finite-difference"
