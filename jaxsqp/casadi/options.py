"""The options of CasADi's `nlpsol`, as those of `minimize`.

An option is used if it says when to stop or what to report, ignored if it only tunes how CasADi or another solver
works, and refused if the answer would be wrong without it.
"""

import numbers
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import casadi
import numpy as np

from jaxsqp.messages import suggest

# These go to `minimize` as they are.
_OWN = "method tol feasibility_tol max_iter max_time max_memory presolve scale failed_derivative layout verbose".split()
# The same under the names that IPOPT, fatrop and CasADi's sqpmethod have for them.
_SYNONYMS = {
    "tol": "tol",
    "tol_du": "tol",
    "max_iter": "max_iter",
    "max_cpu_time": "max_time",
    "max_wall_time": "max_time",
}
_VIOLATIONS = ("constr_viol_tol", "tol_pr")
_READ = "error_on_fail print_time equality discrete iteration_callback".split()
_IGNORED = (
    "ad_weight ad_weight_sp always_inline bound_consistency cache calc_f calc_g calc_lam_p calc_lam_x "
    "calc_multipliers codegen_options common_options compiler der_options detect_simple_bounds dump dump_dir "
    "dump_format dump_in dump_out enable_fd enable_forward enable_jacobian enable_reverse eval_errors_fatal expand "
    "fd_method fd_options forward_options gather_stats ignore_check_vec inputs_check iteration_callback_ignore_errors "
    "iteration_callback_step jac_penalty jacobian_options jit jit_cleanup jit_name jit_options jit_serialize "
    "jit_temp_suffix max_io max_num_dir min_lam monitor never_inline no_nlp_grad oracle_options post_expand "
    "post_expand_options postpone_expand print_canonical print_in print_out record_time regularity_check "
    "reverse_options sens_linsol sens_linsol_options show_eval_warnings specific_options user_data verbose_init "
    "warn_initial_bounds "
).split()
# IPOPT prints its iterations from this `print_level` on.
_PRINTS_ITERATIONS = 5
# IPOPT's default `tol`, which also limits the violation.
_DEFAULT_TOL = 1e-8


class Options(NamedTuple):
    """`of_solve` has the keyword arguments of `minimize`."""

    of_solve: dict[str, Any]
    error_on_fail: bool
    print_time: bool
    equality: Any


def read_options(options: Any, plugin: str, error_on_fail: bool = False) -> Options:
    if not isinstance(options, Mapping):
        raise TypeError(f'options must be a dict, such as {{"ipopt.tol": 1e-6}}, not {type(options).__name__}.')
    own, borrowed, read = dict[str, Any](), dict[str, Any](), dict[str, Any]()
    for path, value in _flattened(options):
        group, _, name = path.partition(".")
        if (short := path.removeprefix("jaxsqp.")) in _OWN:
            own[short] = value
        elif path in _READ:
            read[path] = value
        elif group not in _IGNORED:
            _check_known(path, plugin)
            if group != "qpsol_options":
                borrowed[name or group] = value

    if np.any(read.get("discrete", False)):
        raise NotImplementedError(
            "The option 'discrete' marks integer variables, which jaxsqp does not take. "
            "Leave it out to solve the relaxed problem."
        )
    if read.get("iteration_callback") is not None:
        raise NotImplementedError(
            "The option 'iteration_callback' cannot be used. Watch the solve with {'verbose': True}."
        )
    return Options(
        of_solve=_translated(borrowed) | own,
        error_on_fail=bool(read.get("error_on_fail", error_on_fail)),
        print_time=bool(read.get("print_time", False)),
        equality=read.get("equality"),
    )


def _flattened(options: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    """{"ipopt": {"tol": 1}} is {"ipopt.tol": 1}."""
    for name, value in options.items():
        if isinstance(value, Mapping):
            yield from ((f"{name}.{inner}", each) for inner, each in value.items())
        else:
            yield str(name), value


def _check_known(path: str, plugin: str) -> None:
    """A solver's own options are all under one name, such as "ipopt", or else CasADi lists them."""
    group = path.partition(".")[0]
    if group in ("ipopt", "fatrop", plugin) or (casadi.has_nlpsol(plugin) and group in casadi.nlpsol_options(plugin)):
        return
    known = [*_OWN, "error_on_fail", "print_time", "equality", "ipopt.tol", "ipopt.max_iter"]
    raise ValueError(f"options has {path!r}, which is no option of jaxsqp or of {plugin}. {suggest(path, known)}")


def _translated(borrowed: dict[str, Any]) -> dict[str, Any]:
    for name in borrowed.keys() & {*_SYNONYMS, *_VIOLATIONS, "obj_scaling_factor", "print_level"}:
        if not isinstance(borrowed[name], numbers.Real):
            raise TypeError(f"The option {name!r} must be a number, not {borrowed[name]!r}.")
    if borrowed.get("obj_scaling_factor", 1) < 0:
        raise ValueError("A negative 'obj_scaling_factor' would maximise. Leave it out, and negate the objective.")
    found = {_SYNONYMS[name]: value for name, value in borrowed.items() if name in _SYNONYMS}
    if "max_iter" in found:  # CasADi takes 1e3.
        found["max_iter"] = int(found["max_iter"])
    for name in borrowed.keys() & _VIOLATIONS:
        found["feasibility_tol"] = min(borrowed[name], found.get("tol", _DEFAULT_TOL))
    if borrowed.get("print_level", 0) >= _PRINTS_ITERATIONS:
        found["verbose"] = True
    return found
