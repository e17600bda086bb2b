"""Compare the remedies for the Maratos effect, on the problem that shows it: `python -m bench.maratos`."""

import jax
import numpy as np

import jaxsqp
from bench.common import table
from jaxsqp.problems import maratos

STARTS = 1024
MAX_ITER = 100
REMEDIES = {
    "Correction on demand, exact Hessian (the default)": jaxsqp.SQP(),
    "Correction on demand": jaxsqp.SQP(hessian="bfgs"),
    "Exact augmented Lagrangian (Lucidi)": jaxsqp.Lucidi(),
    "Nonmonotone search and correction (He, Diao and Gao)": jaxsqp.HeDiaoGao(),
    "Switching merit functions (Tzallas-Regas and Rustem)": jaxsqp.TzallasRustem(),
}


def row(name: str, starts: np.ndarray) -> list[str]:
    result = jax.vmap(lambda x0: maratos.solve(x0, method=REMEDIES[name], history=True, max_iter=MAX_ITER))(starts)
    sizes = np.asarray(result.history.step_size)[np.arange(MAX_ITER + 1) < np.asarray(result.stats.n_iter)[:, None]]
    counts = (f"{np.mean(count):.1f}" for count in (result.stats.n_iter, result.stats.n_fun, result.stats.n_grad))
    return [name, f"{np.mean(result.success):.0%}", f"{np.mean(sizes == 1):.1%}", *counts]


def comparison() -> str:
    # On the constraint, where a full step always raises the violation, up to a radian from the solution.
    angles = np.geomspace(1e-4, 1, STARTS)
    starts = np.stack([2 * np.cos(angles) - 1, 2 * np.sin(angles)], axis=1)
    header = ["Remedy", "Solved", "Full steps", "Iterations", "Values", "Gradients"]
    return table(header, [row(name, starts) for name in REMEDIES])


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(comparison())
