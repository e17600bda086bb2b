"""From a `casadi.Function` to its graph. Each function that it calls is read once, and copied to every call."""

import functools
from collections.abc import Sequence
from typing import Any

import casadi
import numpy as np

from jaxsqp.casadi import interpolants
from jaxsqp.casadi.builder import MatrixBuilder, input_sizes, output_sizes, refusal
from jaxsqp.casadi.fields import Fields
from jaxsqp.casadi.matrices import results_of
from jaxsqp.casadi.scalars import FORMULAS, IDENTITIES, NAMES, with_whole_selections
from jaxsqp.importer import Graph, Op, pieces

# For each family of CasADi's functions that run a solver: the names of its classes or outputs, and what to do instead.
_FAMILIES = {
    "integrator": ({"qf"}, 'Use the plugin "rk", without events, or write its steps in CasADi\'s arithmetic.'),
    "rootfinder": (
        {"Newton", "FastNewton", "KinsolInterface", "ImplicitToNlp"},
        "Make its unknowns variables of the problem, and its equations constraints.",
    ),
    "nlpsol": ({"lam_g"}, "Make that solver with jaxsqp.casadi.nlpsol, and call it from JAX."),
    "QP solver": ({"lam_a"}, "Solve that problem with jaxsqp.solve_qp, from JAX."),
}


def read(function: Any) -> Graph:
    """Its inputs and outputs are the nonzeros of the function's own. Raises `NotImplementedError` for a refusal."""
    if function.has_free():
        free = ", ".join(function.get_free())
        raise ValueError(f"The function {function.name()!r} has the free symbols {free}. Add them to its inputs.")
    return with_whole_selections(_Reader().graph_of(function))


class _Reader:
    def __init__(self) -> None:
        # A function's hash is its address, so each is kept beside its graph, which is None while that is being made.
        self._graphs: dict[int, tuple[Any, Graph | None]] = {}

    def graph_of(self, function: Any) -> Graph:
        if (key := hash(function)) not in self._graphs:
            self._graphs[key] = function, None
            builder = MatrixBuilder(input_sizes(function), self.graph_of)
            self._graphs[key] = function, builder.graph(_outputs(builder, function))
        if (graph := self._graphs[key][1]) is None:  # Its expansion is only a call of itself.
            raise _refusal_of(function)
        return graph


def _refusal_of(function: Any) -> NotImplementedError:
    names = {function.class_name(), *function.name_out()}
    found = ((family, advice) for family, (marks, advice) in _FAMILIES.items() if marks & names)
    family, advice = next(found, ("function", ""))
    return refusal(f"the {family} {function.name()!r}, of the class {function.class_name()}", advice)


def _outputs(builder: MatrixBuilder, function: Any) -> np.ndarray:
    kind = function.class_name()
    if kind in ("SXFunction", "MXFunction"):
        inputs = _held(builder, builder.inputs, function.is_diff_in())
        outputs = (_run_scalars if kind == "SXFunction" else _run_matrices)(builder, function, inputs)
        return np.concatenate([np.zeros(0, int), *_held(builder, outputs, function.is_diff_out())])
    if kind in ("Map", "OmpMap", "ThreadMap"):
        return _mapped(builder, function.info()["f"], function.info()["n"])
    if kind == "Switch":
        return _switched(builder, function)
    if kind == "RungeKutta":
        return _integrated(builder, function)
    if kind == "LinearInterpolant":
        return interpolants.linear(builder, function)
    if kind == "BSplineInterpolant":
        return builder.inlined(function.find_functions(0)[0], *builder.inputs)
    try:
        symbols = [casadi.SX.sym("x", function.sparsity_in(k)) for k in range(function.n_in())]
        expansion = casadi.Function("expansion", symbols, function.call(symbols))
    except RuntimeError:
        raise _refusal_of(function) from None
    return builder.inlined(expansion, *builder.inputs)


def _held(builder: MatrixBuilder, vectors: Sequence[np.ndarray], has_derivative: Sequence[bool]) -> list[np.ndarray]:
    """`stop_diff` is a function whose input has no derivative."""
    pairs = zip(vectors, has_derivative, strict=True)
    return [nodes if flag else builder.apply(Op.STOP_GRADIENT, nodes) for nodes, flag in pairs]


def _mapped(builder: MatrixBuilder, function: Any, count: int) -> np.ndarray:
    """Each input and output holds those of all the calls, side by side."""
    arguments = np.hstack([each.reshape(count, each.size // count) for each in builder.inputs])
    results = builder.inline(builder.graph_of(function), arguments)
    return np.concatenate([each.ravel() for each in pieces(results, output_sizes(function))])


def _switched(builder: MatrixBuilder, function: Any) -> np.ndarray:
    """The first input, rounded towards zero, is the number of the case. Each case has patterns of its own."""
    index, *inputs = builder.inputs
    index, info = builder.apply(Op.TRUNC, builder.dense(index, function.sparsity_in(0))), function.info()

    def outputs_of(case: Any) -> np.ndarray:
        if case.is_null():
            return np.full(function.nnz_out(), builder.zero)
        given = (builder.projected(v, function.sparsity_in(k + 1), case.sparsity_in(k)) for k, v in enumerate(inputs))
        found = enumerate(pieces(builder.inlined(case, *given), output_sizes(case)))
        return np.concatenate([builder.projected(v, case.sparsity_out(k), function.sparsity_out(k)) for k, v in found])

    outputs = outputs_of(info["f_def"])
    for number, case in enumerate(info["f"]):
        is_chosen = builder.apply(Op.EQ, index, builder.constants(number))
        outputs = builder.apply(Op.SELECT, is_chosen, outputs_of(case), outputs)
    return outputs


def _integrated(builder: MatrixBuilder, function: Any) -> np.ndarray:
    """Each interval between the output times has a control of its own, and a number of equal steps."""
    fields = Fields(function, f"the integrator {function.name()!r}")
    if any(fields[f"Integrator::{count}"][0] for count in ("nfwd", "nadj", "ne", "nz")):
        raise _refusal_of(function)
    times = np.append(fields["Integrator::t0"], fields["Integrator::tout"])
    counts, step = np.diff(fields["FixedStepIntegrator::disc"]), function.get_function("step")
    state, _, parameters, controls, *_ = builder.inputs
    states, integrals, total = [], [], np.full(step.nnz_out("qf"), builder.zero)
    for k, control in enumerate(np.split(controls, counts.size)):
        length = (times[k + 1] - times[k]) / max(counts[k], 1)
        for time in times[k] + length * np.arange(counts[k]):
            found = builder.inlined(step, builder.constants([time, length]), state, parameters, control)
            state, _, increment = pieces(found, output_sizes(step))
            total = builder.apply(Op.ADD, total, increment)
        states.append(state)
        integrals.append(total)
    return np.concatenate([*states, *integrals])


def _run_matrices(builder: MatrixBuilder, function: Any, inputs: Sequence[np.ndarray]) -> list[np.ndarray]:
    """An instruction of an MX function reads and writes numbered places in its work space, which hold matrices."""
    outputs, work = [np.full(size, builder.zero) for size in output_sizes(function)], {-1: np.zeros(0, int)}
    for k in range(function.n_instructions()):
        name, node = NAMES[function.instruction_id(k)], function.instruction_MX(k)
        reads, writes = function.instruction_input(k), function.instruction_output(k)
        if name == "OP_INPUT":
            info = node.info()
            work[writes[0]] = inputs[info["ind"]][info["offset"] : info["offset"] + node.nnz()]
        elif name == "OP_OUTPUT":
            info, nodes = node.info(), work[reads[0]]
            outputs[info["ind"]][info["offset"] : info["offset"] + nodes.size] = nodes
        else:
            results = results_of(builder, name, node, [work[place] for place in reads])
            work.update((place, nodes) for place, nodes in zip(writes, results, strict=True) if place >= 0)
    return outputs


def _run_scalars(builder: MatrixBuilder, function: Any, inputs: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Those of an SX function are scalars."""
    outputs, work = [np.full(size, builder.zero) for size in output_sizes(function)], dict[int, int]()
    entries, numbers = [nodes.tolist() for nodes in inputs], builder.numbers.tolist()
    expressions = functools.cache(function.instructions_sx)
    for k in range(function.n_instructions()):
        name = NAMES[function.instruction_id(k)]
        reads, writes = function.instruction_input(k), function.instruction_output(k)
        if name in FORMULAS:
            operation, places = FORMULAS[name]
            operands = [work[reads[place]] if place >= 0 else numbers[place] for place in places]
            work[writes[0]] = builder.add_one(operation, operands)
        elif name == "OP_CONST":
            work[writes[0]] = builder.add_one(Op.CONSTANT, constant=function.instruction_constant(k))
        elif name == "OP_INPUT":
            work[writes[0]] = entries[reads[0]][reads[1]]
        elif name == "OP_OUTPUT":
            outputs[writes[0]][writes[1]] = work[reads[0]]
        elif name in IDENTITIES:
            work[writes[0]] = work[reads[0]]
        elif name == "OP_CALL":
            results = builder.inlined(expressions()[k].which_function(), np.array([work[each] for each in reads], int))
            work.update(zip(writes, results.tolist(), strict=True))
        else:
            raise refusal(f"the operation {name} in the function {function.name()!r}")
    return outputs
