"""Set up a virtual environment in this clone, and run the demonstration or the tests in it.

    python run.py demo           solve the Maratos problem from seven starts, and print a table
    python run.py test [ARGS]    run the tests on every core; ARGS go to pytest

The first run downloads the dependencies. Nothing is installed outside the environment, which is
the folder .venv-X.Y for Python X.Y; delete it to start afresh.
"""

from __future__ import annotations

import hashlib
import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parent
ENVIRONMENT = ROOT / f".venv-{sys.version_info.major}.{sys.version_info.minor}"
PYTHON = ENVIRONMENT / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
OLDEST_PYTHON = (3, 11)

# A file's tests share compiled solvers, so each file stays in one worker. The cap bounds the memory.
# The files keep the order that conftest.py gives them.
PYTEST = ["pytest", "--numprocesses=logical", "--maxprocesses=8", "--dist=loadfile", "--no-loadscope-reorder"]


def run_module(python: Path | str, *arguments: str, quiet: bool = False) -> int:
    output = subprocess.DEVNULL if quiet else None
    return subprocess.call([str(python), "-m", *arguments], cwd=ROOT, stdout=output, stderr=output)


def set_up(name: str, requirement: str) -> None:
    """Install the requirement, unless that has been done for this pyproject.toml in this place."""
    stamp = ENVIRONMENT / f"{name}.installed"
    digest = hashlib.sha256(os.fsencode(ROOT) + (ROOT / "pyproject.toml").read_bytes()).hexdigest()
    if PYTHON.exists() and stamp.exists() and stamp.read_text() == digest:
        return
    print(f"Installing into {ENVIRONMENT.name}. The first time takes a minute or two.", file=sys.stderr, flush=True)
    usable = PYTHON.exists() and run_module(PYTHON, "pip", "--version", quiet=True) == 0
    if not usable and run_module(sys.executable, "venv", "--clear", str(ENVIRONMENT)):
        sys.exit(f"Could not create {ENVIRONMENT}. On Debian or Ubuntu, install the package python3-venv.")
    if run_module(PYTHON, "pip", "install", "--quiet", "--disable-pip-version-check", "--editable", requirement):
        sys.exit("The installation failed, for the reason that pip gives above. Run this command again to retry.")
    stamp.write_text(digest)


def main(arguments: list[str]) -> int:
    if sys.version_info < OLDEST_PYTHON:
        sys.exit("jaxsqp needs Python {}.{} or later, but this is {}.{}.".format(*OLDEST_PYTHON, *sys.version_info))
    if arguments == ["demo"]:
        set_up("demo", ".")
        return run_module(PYTHON, "jaxsqp.problems")
    if arguments[:1] == ["test"]:
        set_up("test", ".[test]")
        return run_module(PYTHON, *PYTEST, *arguments[1:])
    asked = arguments in (["-h"], ["--help"])
    print(__doc__, file=sys.stdout if asked else sys.stderr)
    return 0 if asked else 2


if __name__ == "__main__":
    try:
        sys.exit(main(sys.argv[1:]))
    except KeyboardInterrupt:
        sys.exit(130)
