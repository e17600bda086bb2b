"""Run SciPy's installed SLSQP tests with `minimize` replaced by ours: `python -m bench.scipy_suite`."""

import argparse
import importlib.util
import sys
from collections.abc import Iterator
from typing import Any

import jax
import pytest
import scipy

import jaxsqp.scipy

MODULE = "scipy.optimize.tests.test_slsqp"
TARGET = 0.9


class Replacement:
    """A pytest plugin that swaps `minimize` in the tests' module, and notes which tests call it."""

    def __init__(self, trace: bool) -> None:
        self.trace = trace
        self.callers: set[str] = set()
        self.passed: dict[str, bool] = {}

    @pytest.fixture(autouse=True)
    def replace_minimize(self, request: pytest.FixtureRequest, monkeypatch: pytest.MonkeyPatch) -> Iterator[None]:
        def minimize(*args: Any, options: dict[str, Any] | None = None, **keywords: Any) -> Any:
            self.callers.add(request.node.nodeid)
            return jaxsqp.scipy.minimize(*args, options={**(options or {}), "trace": self.trace}, **keywords)

        monkeypatch.setattr(request.module, "minimize", minimize)
        yield

    def pytest_runtest_logreport(self, report: pytest.TestReport) -> None:
        self.passed[report.nodeid] = self.passed.get(report.nodeid, True) and report.passed


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--no-trace", action="store_true", help="call every function as plain Python")
    chosen, for_pytest = parser.parse_known_args()
    found = importlib.util.find_spec(MODULE)
    if found is None or found.origin is None:
        sys.exit(f"This build of SciPy ships without {MODULE}.")
    plugin = Replacement(trace=not chosen.no_trace)
    # SciPy's conftest needs packages that these tests do not.
    settings = ["-q", "--tb=short", "--noconftest", "-p", "no:cacheprovider", "-o", "addopts=", "-W", "error"]
    pytest.main([found.origin, *settings, *for_pytest], plugins=[plugin])
    failed = sorted(name for name in plugin.callers if not plugin.passed[name])
    total = len(plugin.callers)
    share = 1 - len(failed) / total if total else 0.0
    print(
        f"SciPy {scipy.__version__}, JAX {jax.__version__}, Python {sys.version.split()[0]}: "
        f"{total - len(failed)} of the {total} tests that call minimize pass ({share:.0%})."
    )
    for name in failed:
        print(f"  failed: {name.partition('::')[2]}")
    return int(share < TARGET)


if __name__ == "__main__":
    sys.exit(main())
