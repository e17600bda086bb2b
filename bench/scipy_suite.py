"""Run SciPy's installed tests of one function with ours in its place: `python -m bench.scipy_suite [function]`."""

import argparse
import importlib.util
import sys
from collections.abc import Iterator
from typing import Any

import jax
import pytest
import scipy.optimize

import jaxsqp.scipy

# For each function, the module of its tests and the class that holds them, if they are not all of the module.
SUITES = {
    "minimize": ("test_slsqp", ""),
    "least_squares": ("test_least_squares", ""),
    "curve_fit": ("test_minpack", "::TestCurveFit"),
}
TARGET = 0.9


class Replacement:
    """A pytest plugin that swaps one function in the tests' module, and notes which tests call it."""

    def __init__(self, name: str, trace: bool) -> None:
        self.name, self.trace = name, trace
        self.callers: set[str] = set()
        self.passed: dict[str, bool] = {}

    @pytest.fixture(autouse=True)
    def replace(self, request: pytest.FixtureRequest, monkeypatch: pytest.MonkeyPatch) -> Iterator[None]:
        def ours(*args: Any, **keywords: Any) -> Any:
            self.callers.add(request.node.nodeid)
            if self.name == "minimize":
                keywords["options"] = {**(keywords.get("options") or {}), "trace": self.trace}
            else:
                keywords["trace"] = self.trace
            return getattr(jaxsqp.scipy, self.name)(*args, **keywords)

        monkeypatch.setattr(request.module, self.name, ours)
        if self.name == "curve_fit":  # One test calls it through the package.
            monkeypatch.setattr(scipy.optimize, self.name, ours)
        yield

    def pytest_runtest_logreport(self, report: pytest.TestReport) -> None:
        self.passed[report.nodeid] = self.passed.get(report.nodeid, True) and report.passed


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("function", nargs="?", choices=SUITES, default="minimize")
    parser.add_argument("--no-trace", action="store_true", help="call every function as plain Python")
    chosen, for_pytest = parser.parse_known_args()
    module, selection = SUITES[chosen.function]
    found = importlib.util.find_spec(f"scipy.optimize.tests.{module}")
    if found is None or found.origin is None:
        sys.exit(f"This build of SciPy ships without {module}.")
    plugin = Replacement(chosen.function, trace=not chosen.no_trace)
    # SciPy's conftest needs packages that these tests do not.
    settings = ["-q", "--tb=short", "--noconftest", "-p", "no:cacheprovider", "-o", "addopts=", "-W", "error"]
    pytest.main(
        [found.origin + selection, *settings, "-W", "ignore::pytest.PytestUnknownMarkWarning", *for_pytest],
        plugins=[plugin],
    )
    failed = sorted(name for name in plugin.callers if not plugin.passed[name])
    total = len(plugin.callers)
    share = 1 - len(failed) / total if total else 0.0
    print(
        f"SciPy {scipy.__version__}, JAX {jax.__version__}, Python {sys.version.split()[0]}: "
        f"{total - len(failed)} of the {total} tests that call {chosen.function} pass ({share:.0%})."
    )
    for name in failed:
        print(f"  failed: {name.partition('::')[2]}")
    return int(share < TARGET)


if __name__ == "__main__":
    sys.exit(main())
