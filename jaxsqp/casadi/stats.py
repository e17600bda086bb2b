"""A `Result` in the words of CasADi's `stats()` for IPOPT."""

from typing import Any

import jax

from jaxsqp import Result, Status
from jaxsqp.jaxpr.types import under_trace

# `return_status` and `unified_return_status`.
_WORDS = {
    Status.CONVERGED: ("Solve_Succeeded", "SOLVER_RET_SUCCESS"),
    Status.MAX_ITER: ("Maximum_Iterations_Exceeded", "SOLVER_RET_LIMITED"),
    Status.INFEASIBLE: ("Infeasible_Problem_Detected", "SOLVER_RET_INFEASIBLE"),
    Status.UNBOUNDED: ("Diverging_Iterates", "SOLVER_RET_UNKNOWN"),
    Status.STALLED: ("Search_Direction_Becomes_Too_Small", "SOLVER_RET_UNKNOWN"),
    Status.NONFINITE: ("Invalid_Number_Detected", "SOLVER_RET_NAN"),
    Status.INVALID_INPUT: ("Invalid_Problem_Definition", "SOLVER_RET_UNKNOWN"),
    Status.STOPPED: ("User_Requested_Stop", "SOLVER_RET_UNKNOWN"),
    Status.MAX_TIME: ("Maximum_WallTime_Exceeded", "SOLVER_RET_LIMITED"),
    Status.INTERRUPTED: ("User_Requested_Stop", "SOLVER_RET_UNKNOWN"),
}


def stats_of(result: Result, wall: float, processor: float) -> dict[str, Any]:
    """The solve took so many seconds by the clock and of the processor."""
    counts = result.stats
    stats: dict[str, Any] = {
        "success": result.success,
        "status": result.status,
        "iter_count": counts.n_iter,
        **dict.fromkeys(["n_call_nlp_f", "n_call_nlp_g"], counts.n_fun),
        **dict.fromkeys(["n_call_nlp_grad_f", "n_call_nlp_jac_g"], counts.n_grad),
        "n_call_nlp_hess_l": counts.n_hess,
    }
    if under_trace():
        return stats
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(result)):
        raise RuntimeError(
            "The last solve ran under jit, vmap or grad, so its statistics exist only there. "
            'Return what you need from your function, as in `return solution, solver.stats()["success"]`.'
        )
    stats = {name: value.item() for name, value in stats.items()}
    status = Status(stats["status"])
    words = dict(zip(("return_status", "unified_return_status"), _WORDS[status], strict=True))
    return (
        stats | words | {"status": status, "message": result.message, "t_wall_total": wall, "t_proc_total": processor}
    )
