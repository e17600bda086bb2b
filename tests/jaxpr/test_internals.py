"""This version of JAX has the unofficial details that jaxsqp uses, and their absence raises nothing."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np

from jaxsqp.jaxpr import internals


def test_this_version_of_jax_has_them():
    (equation,) = jax.make_jaxpr(jax.nn.relu)(1.0).eqns
    assert not isinstance(internals.context_of(equation), contextlib.nullcontext)
    assert equation.replace(**internals.context_field(equation)).ctx is equation.ctx
    rules = [
        internals.with_changed_rule(*pair, lambda trace, *zeros: trace(*zeros)) for pair in equation.params.items()
    ]
    (rule,) = filter(None, rules)
    jaxpr, constants, *_ = rule.call_wrapped(False)
    assert (len(jaxpr.invars), len(jaxpr.outvars), list(constants)) == (2, 2, [])


def test_a_wrapped_constant_is_told_from_an_argument():
    @jax.jit
    def check(argument):
        assert np.asarray(internals.constant_of(jnp.asarray(np.arange(3)))).tolist() == [0, 1, 2]
        assert isinstance(internals.constant_of(argument), jax.core.Tracer)

    check(np.arange(3))


def test_each_is_skipped_where_it_is_missing():
    assert isinstance(internals.context_of(object()), contextlib.nullcontext)
    assert internals.context_field(object()) == {}
    assert internals.with_changed_rule("jvp_jaxpr_fun", object(), print) is None
    assert internals.constant_of(1.0) == 1.0
