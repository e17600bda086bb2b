"""What a layer does with arguments, dtypes, memory and PyTorch's transformations. None of it needs a solve."""

import dataclasses
import types
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import torch
from torch.autograd import forward_ad, gradcheck, gradgradcheck
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

from jaxsqp.torch import layer, tensors


def formula(a, b, library=torch):
    return library.sin(a * b) * a.sum()


wave = layer(lambda a, b: formula(a, b, jnp))
# Here XLA could return an input itself, or one buffer twice, or a constant.
echo = layer(lambda a, b: (a, a, a + b, jnp.exp(a), jnp.ones(3)))


def drawn(*shape, seed=0, dtype=torch.float64):
    return torch.randn(shape, dtype=dtype, generator=torch.Generator().manual_seed(seed)).requires_grad_()


def pair():
    return drawn(3), drawn(3, seed=1)


def test_pytrees_and_other_values_pass_both_ways():
    @layer
    def mixed(data, power, *, mode, weights, key):
        y = weights * data["x"][0][data["picks"]] ** power * (2 if mode == "double" else 1)
        return {"y": y, "large": (y > 1, jnp.argmax(y)), "mode": mode, "none": None, "noise": jax.random.normal(key)}

    x, key = torch.tensor([0.5, 2.0, 3.0], requires_grad=True), jax.random.key(0)
    found = mixed({"x": [x], "picks": torch.tensor([0, 2])}, 2, mode="double", weights=np.array([1, 10]), key=key)
    found["y"].sum().backward()
    assert found["y"].tolist() == [0.5, 180] and x.grad.tolist() == [2, 0, 120]
    assert found["large"][0].tolist() == [False, True] and found["large"][1] == 1
    assert (found["mode"], found["none"]) == ("double", None) and found["noise"].shape == ()


def test_a_float_is_traced_unless_its_value_is_needed(compilations):
    traces, x = [], torch.ones(2)
    scaled = layer(lambda x, factor: traces.append(factor) or x * factor)
    assert scaled(x, 2.0).tolist() == [2, 2]
    compilations.clear()
    assert scaled(x, 3.0).tolist() == [3, 3] and len(traces) == 1 and not compilations
    signed = layer(lambda x, factor: x if factor > 0 else -x)
    assert [signed(x, factor)[0] for factor in (1.0, -1.0, 2.0)] == [1, -1, 1]
    with pytest.raises(TypeError, match="incompatible shapes"):
        layer(lambda x, factor: factor * x + jnp.ones(3))(x, 1.0)


def test_constants_of_equal_value_and_other_types_are_told_apart():
    named = layer(lambda value: repr(value))
    assert [named(value) for value in (1, True, "1")] == ["1", "True", "'1'"]


@pytest.mark.parametrize("x64", [False, True])
def test_the_tensors_set_the_precision(x64):
    """One NumPy array serves both precisions, the lower first."""
    thirds = np.full(2, 1 / 3)
    shifted = layer(lambda x, more, tenth: x * thirds + more + tenth + jnp.zeros(2))
    cases = {torch.float32: 1e-6, torch.float64: 1e-15, torch.float16: 1e-6, torch.bfloat16: 1e-6}
    with jax.enable_x64(x64), warnings.catch_warnings():
        warnings.simplefilter("error")
        for dtype, error in cases.items():
            x = torch.ones(2, dtype=dtype, requires_grad=True)
            y = shifted(x, thirds, 0.1)
            y.sum().backward()
            assert y.dtype == torch.promote_types(dtype, torch.float32) and jax.enable_x64.value == x64
            assert abs(y[0].item() - (2 / 3 + 0.1)) < error
            assert_close(x.grad, torch.full_like(x, 1 / 3), rtol=torch.finfo(dtype).eps, atol=0)


def test_a_jitted_function_does_not_keep_its_first_precision():
    thirds = np.full(2, 1 / 3)
    scaled = layer(jax.jit(lambda x: x * thirds))
    with jax.enable_x64(False):
        for size, dtype in enumerate((torch.float32, torch.float64, torch.float32), 1):
            x = torch.ones(size, 2, dtype=dtype)
            assert torch.equal(scaled(x), x / 3)


def test_an_array_that_was_made_in_float32_is_reported():
    with jax.enable_x64(False):
        rounded = jnp.array([0.1, 0.2, 0.3])
        with pytest.warns(UserWarning, match="closes over or returns an array of float32") as caught:
            layer(lambda x: x - rounded)(drawn(3))
    assert caught[0].filename == __file__


def test_an_integer_is_never_cut_short():
    doubled = layer(lambda counts: counts["n"] + 1)
    with jax.enable_x64(False):
        assert doubled({"n": torch.tensor(5)}) == 6
        with pytest.raises(ValueError, match=r"counts\['n'\] holds an integer beyond 32 bits"):
            doubled(counts={"n": torch.tensor(2**40)})
    assert doubled({"n": torch.tensor(2**40)}) == 2**40 + 1


def test_complex_gradients_follow_pytorch():
    a, b = drawn(3, dtype=torch.complex128), drawn(3)
    assert gradcheck(lambda a, b: wave(a.conj(), b), (a, b))


VIEWS = {
    "transposed": lambda base: base[:6].reshape(3, 2).T,
    "strided": lambda base: base[::2].reshape(2, 3),
    "misaligned": lambda base: base[1:7].reshape(2, 3),
    "broadcast": lambda base: base[:3].expand(2, 3),
    "negated": lambda base: torch.complex(base, base).conj().imag[:6].reshape(2, 3),
    "with an axis of one": lambda base: base.reshape(4, 3)[:1, :2].T,
    "a scalar": lambda base: base[5],
    "empty": lambda base: base[:0],
}


@pytest.mark.parametrize("view", VIEWS.values(), ids=VIEWS)
def test_any_view_may_be_an_input_or_a_cotangent(view, compilations):
    base, weights = drawn(12), view(drawn(12, seed=1).detach())
    wave(view(base).clone(memory_format=torch.contiguous_format), 2.0).sum().backward()
    compilations.clear()
    ours, theirs = wave(view(base), 2.0), formula(view(base), 2.0)
    assert_close(
        (ours, *torch.autograd.grad(ours, base, weights)), (theirs, *torch.autograd.grad(theirs, base, weights))
    )
    assert not compilations


@pytest.mark.parametrize("backend", ["cpu", "gpu"])
def test_memory_is_shared_in_both_directions(backend, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: backend)
    tensor = drawn(10_000, 3)
    (array,) = jax.device_put(tensors.as_arrays((tensor,), x64=True))
    assert array.unsafe_buffer_pointer() == tensor.data_ptr()
    assert tensors.as_tensors([array])[0].data_ptr() == tensor.data_ptr()


@pytest.mark.parametrize("requires_grad", [False, True])
def test_no_output_shares_memory_with_anything_else(requires_grad):
    a, b = (each.detach().requires_grad_(requires_grad) for each in pair())
    everything = [a, b, *echo(a, b), *echo(a, b)]
    if requires_grad:
        cotangent = torch.ones_like(a)
        everything += [cotangent, *torch.autograd.grad(echo(a, b)[2], (a, b), cotangent)]
    assert len({each.data_ptr() for each in everything}) == len(everything)


def test_changes_in_place_leave_the_gradient_right():
    a, b = pair()
    copy, data = a.clone(), np.array([1.0, 2.0, 3.0])
    outputs = wave(copy, b), echo(copy, b)[3], wave(copy, data)
    expected = formula(a, b), a.exp(), formula(a, torch.tensor(data))
    copy.mul_(5)
    data[:] = 0
    assert_close(outputs, expected)
    ours = torch.autograd.grad(sum(each.mul_(2).sum() for each in outputs), (a, b))
    assert_close(ours, torch.autograd.grad(2 * sum(expected).sum(), (a, b)))


def test_a_second_derivative_refuses_a_changed_input():
    a, b = pair()
    copy = a.clone()
    y = wave(copy, b)
    copy.mul_(5)
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        torch.autograd.grad(y.sum(), a, create_graph=True)


def test_backward_frees_the_linearisation_while_the_loss_lives():
    def is_kept():
        return any(array.shape == (777,) for array in jax.live_arrays())

    a = torch.zeros((), requires_grad=True)
    loss = layer(lambda a: jnp.exp(a * jnp.ones(777)).sum())(a)
    loss.backward(retain_graph=True)
    assert is_kept()
    loss.backward()
    assert not is_kept() and a.grad == 2 * 777
    with pytest.raises(RuntimeError, match="a second time"):
        loss.backward()


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_without_gradients_no_derivative_is_traced(mode):
    @jax.custom_jvp
    def opaque(x):
        return 2 * x

    opaque.defjvp(lambda *_: pytest.fail("It was differentiated."))
    a, _ = pair()
    with mode():
        y = layer(opaque)(a)
    assert not y.requires_grad and torch.equal(y, 2 * a)


def test_an_unused_output_adds_no_nan():
    x = torch.zeros(2, requires_grad=True)
    layer(lambda x: (3 * x, jnp.sqrt(x)))(x)[0].sum().backward()
    assert x.grad.tolist() == [3, 3]


def test_a_function_with_reverse_mode_only():
    @jax.custom_vjp
    def cube(x):
        return x**3

    cube.defvjp(lambda x: (x**3, x), lambda x, cotangent: (3 * x**2 * cotangent,))
    assert gradcheck(layer(cube), drawn(3))


def test_first_and_second_derivatives_pass_pytorchs_checks():
    assert gradcheck(wave, pair(), check_forward_ad=True)
    assert gradgradcheck(wave, pair(), check_fwd_over_rev=True)


def total(f):
    return lambda a, b: f(a, b).sum()


def unrecorded(f):
    return torch.no_grad()(f)


def forward_over_reverse(f, a, b):
    with forward_ad.dual_level():
        dual = forward_ad.make_dual(a, b.detach())
        return forward_ad.unpack_dual(torch.autograd.grad(f(dual, b).sum(), dual)[0]).tangent


def backward_through(y, a):
    return torch.autograd.grad(y.square().sum(), a)


func = torch.func
TRANSFORMS = {
    "grad": lambda f, a, b: func.grad(total(f), (0, 1))(a, b),
    "grad of grad": lambda f, a, b: func.grad(lambda b: func.grad(total(f))(a, b).sum())(b),
    "jacrev": lambda f, a, b: func.jacrev(f)(a, b),
    "jacrev, unrecorded": lambda f, a, b: unrecorded(func.jacrev(f))(a, b),
    "jacfwd": lambda f, a, b: func.jacfwd(f)(a, b),
    "hessian": lambda f, a, b: func.hessian(total(f))(a, b),
    "hessian, unrecorded": lambda f, a, b: unrecorded(func.hessian(total(f)))(a, b),
    "jacfwd of jacfwd": lambda f, a, b: func.jacfwd(func.jacfwd(f))(a, b),
    "vmap of grad": lambda f, a, b: torch.vmap(func.grad(total(f)), (1, None))(a.outer(b), b),
    "backward of vmap": lambda f, a, b: backward_through(torch.vmap(f, (1, None))(a.outer(b), b), a),
    "forward over reverse": forward_over_reverse,
    "checkpoint": lambda f, a, b: backward_through(checkpoint(f, a, b, use_reentrant=False), a),
    "compile": lambda f, a, b: backward_through(torch.compile(lambda a: 2 * f(a + 1, b), backend="eager")(a), a),
}


@pytest.mark.parametrize("transform", TRANSFORMS.values(), ids=TRANSFORMS)
def test_transformations_give_what_they_give_for_pytorchs_own_operations(transform):
    assert_close(transform(wave, *pair()), transform(formula, *pair()))


@dataclasses.dataclass(frozen=True)
class Unregistered:
    weight: torch.Tensor


@pytest.mark.parametrize(
    ("value", "message"),
    [
        (torch.eye(2).to_sparse(), "has the layout torch.sparse_coo. Pass its .to_dense"),
        (torch.ones(2).to(torch.float8_e5m2), "has the dtype torch.float8_e5m2"),
        (torch.ones(2, device="meta"), "is on the device meta"),
        (torch.nn.Linear(1, 1), "is a PyTorch module"),
        (Unregistered(torch.ones(2)), "is a Unregistered that holds tensors"),
        (types.SimpleNamespace(rate=1), "is a SimpleNamespace, which is neither an array nor hashable"),
    ],
)
def test_a_bad_argument_is_named(value, message):
    with pytest.raises(TypeError, match=rf"The argument args\[1\]\['b'\] {message}"):
        wave(torch.ones(2), {"b": value})


def test_other_mistakes_are_explained():
    with pytest.raises(TypeError, match="fn must be a function"):
        layer(3)
    with pytest.raises(TypeError, match="call the JAX function itself"):
        jax.jit(wave)(1.0, 2.0)
    with pytest.raises(TypeError, match="key_data"):
        layer(jax.random.key)(0)
    with pytest.raises(NotImplementedError, match=r"use torch\.func\.jacrev"):
        torch.autograd.functional.jacobian(wave, pair(), vectorize=True)
