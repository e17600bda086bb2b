"""The command `jaxsqp`: its words, by AMPL's protocol for solvers. `jaxsqp.ampl.command` does the solving.

This stands outside the package so that it can answer without importing JAX. On a busy machine that takes longer than
the five seconds for which Pyomo waits on `jaxsqp -v`, and Pyomo then takes the solver to be missing.
"""

import difflib
import math
import os
import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

USAGE = """\
usage: jaxsqp [flags] stub[.nl] [-AMPL] [name=value ...]

Solves the problem in an .nl file from AMPL, Pyomo or JuMP.

  -AMPL   write stub.sol and print no log, as a modelling system asks
  -s      write stub.sol as well as the log
  -=      list the options, which may also be in the environment variable jaxsqp_options
  -v      show the version
  -?      show this"""

VARIABLE = "jaxsqp_options"
# The exit statuses for a file or a problem that is refused, for a wrong command line, and for Ctrl-C.
REFUSED, MISUSED, INTERRUPTED = 1, 2, 130
_WRITE_SOLUTION = 1  # A bit of `wantsol`.
# A name, and then after = or a space its value, which may be in quotes.
_ASSIGNMENT = re.compile(r"""(?P<name>[^\s=]*)\s*=?\s*(?P<value>"[^"]*"|'[^']*'|\S*)\s*""")


class Kind(NamedTuple):
    """`convert` raises ValueError or KeyError unless the text is `what`."""

    what: str
    convert: Callable[[str], Any]


def _number(what: str, is_valid: Callable[[float], bool], convert: Callable[[float], Any] = float) -> Kind:
    def checked(text: str) -> Any:
        if not is_valid(float(text)):
            raise ValueError(text)
        return convert(float(text))

    return Kind(what, checked)


_SWITCHES = dict.fromkeys(("1", "true", "yes"), True) | dict.fromkeys(("0", "false", "no"), False)
SWITCH = Kind("0 or 1", lambda text: _SWITCHES[text.lower()])
WORD = Kind("a name", str.lower)
COUNT = _number("a whole number from 0", lambda value: 0 <= value < 2**31 and value.is_integer(), int)
TOLERANCE = _number("a positive number", lambda value: 0 < value < math.inf)
LIMIT = _number("a number from 0", lambda value: value >= 0)

OPTIONS = {
    "feasibility_tol": (TOLERANCE, "the limit on any violation; 1e-8, or tol if that is smaller"),
    "max_iter": (COUNT, "the most iterations of each method that tries; 1000"),
    "max_memory": (LIMIT, "the most bytes that the solve may need, by an estimate; 8 GiB"),
    "max_time": (LIMIT, "the most seconds, compiling apart; no limit"),
    "method": (WORD, "auto, sqp, interior-point, matrix-free or another of minimize's; auto"),
    "objno": (COUNT, "which objective to take, from 1, or 0 for none; 1"),
    "presolve": (SWITCH, "whether to restate abs, max, min and long sums; 1"),
    "retry_time": (LIMIT, "the seconds for other starts, if nonlinear constraints seem infeasible; 1"),
    "tol": (TOLERANCE, "the relative limit on the Lagrangian's gradient and on complementarity; 1e-8"),
    "verbose": (SWITCH, "whether to print the log and a summary; 1, or 0 with -AMPL"),
    "wantsol": (COUNT, "a sum of 1 to write stub.sol, 2 to print the variables, 4 the duals, and 8 no message; 0"),
    "warm_start": (SWITCH, "whether to start from the file's duals, if it has any; 1"),
}


class Misuse(Exception):
    """The command line or the options are wrong."""


def main(words: list[str] | None = None) -> int:
    """Run the command with these words, or with those of the process. Returns its exit status."""
    try:
        return _run(sys.argv[1:] if words is None else words)
    except Misuse as error:
        print(f"jaxsqp: {error}", file=sys.stderr)
        return MISUSED
    except BrokenPipeError:  # The reader of the output has left, as `head` does.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return REFUSED
    except OSError as error:
        print(f"jaxsqp: {error.filename}: {error.strerror}." if error.filename else f"jaxsqp: {error}", file=sys.stderr)
        return REFUSED
    except ValueError as error:
        print(f"jaxsqp: {error}", file=sys.stderr)
        return REFUSED
    except KeyboardInterrupt:
        print("jaxsqp: Stopped by Ctrl-C.", file=sys.stderr)
        return INTERRUPTED


def _run(words: list[str]) -> int:
    flags, others = _split(words)
    if answer := _answer(flags):
        print(answer)
        return 0
    if not others:
        raise Misuse(f"name an .nl file.\n{USAGE}")
    path, *assignments = others
    # AMPL may add letters that say how to echo the options.
    is_called = any(flag.startswith("-AMPL") for flag in flags)
    solution = Path(re.sub(r"(?i)\.nl$", "", path) + ".sol")

    # The old solution goes before anything can fail, or it would be taken for the answer.
    is_wanted = is_called or "-s" in flags
    if is_wanted:
        _remove(solution)
    if unknown := [flag for flag in flags if flag not in ("-s", "-e") and not flag.startswith("-AMPL")]:
        raise Misuse(f"there is no flag {unknown[0]}.\n{USAGE}")
    options: dict[str, Any] = {"verbose": not is_called}
    options |= _options(os.environ.get(VARIABLE, ""), f" in {VARIABLE}")
    options |= _options(" ".join(assignments), "")
    if not is_wanted and options.get("wantsol", 0) & _WRITE_SOLUTION:
        is_wanted = True
        _remove(solution)

    # One solve belongs on a CPU, and JAX would take most of a GPU's memory for nothing.
    os.environ.setdefault("JAX_PLATFORMS", "cpu")
    from jaxsqp.ampl.command import run

    is_interrupted = run(path, solution if is_wanted else None, **options)
    # A modelling system reads the solution only after the status 0.
    return INTERRUPTED if is_interrupted and not is_called else 0


def _split(words: list[str]) -> tuple[list[str], list[str]]:
    """The flags, and the other words. None is a flag after `--`, and nor is a negative number."""
    end = words.index("--") if "--" in words else len(words)
    flags = [word for word in words[:end] if re.match(r"-[^\d.]", word)]
    return flags, [word for word in words[:end] if word not in flags] + words[end + 1 :]


def _answer(flags: list[str]) -> str:
    """What a flag asks to be shown in place of a solve, if any does."""
    if {"-?", "-h", "--help"}.intersection(flags):
        return USAGE
    if {"-v", "--version"}.intersection(flags):
        return f"jaxsqp {_version()}"
    if "-=" in flags:
        width = max(map(len, OPTIONS))
        return "\n".join(f"{name:<{width}}  {text}" for name, (_, text) in OPTIONS.items())
    return ""


def _version() -> str:
    """From the package's source, which lies beside this file both in a clone and once installed."""
    source = Path(__file__).with_name("jaxsqp") / "__init__.py"
    return source.read_text(encoding="utf-8").split('__version__ = "')[1].split('"')[0]


def _remove(solution: Path) -> None:
    """Raise now, and not after the solve, if a new one cannot be written."""
    solution.unlink(missing_ok=True)
    if solution.parent.is_dir() and not os.access(solution.parent, os.W_OK):
        raise ValueError(f"{solution} cannot be written. Copy the .nl file to a folder where it can.")


def _options(text: str, where: str) -> dict[str, Any]:
    options = {}
    for match in _ASSIGNMENT.finditer(text.strip()):
        if not match[0]:
            continue
        name, value = match["name"].lower(), match["value"].strip("\"'")
        if name not in OPTIONS:
            nearest = difflib.get_close_matches(name, OPTIONS, n=1, cutoff=0.5)
            guess = f"Did you mean {nearest[0]}? " if nearest else ""
            raise Misuse(f"there is no option {match['name']!r}{where}. {guess}jaxsqp -= lists them all.")
        kind, _ = OPTIONS[name]
        try:
            options[name] = kind.convert(value)
        except (ValueError, KeyError):
            raise Misuse(f"the option {name}{where} must be {kind.what}, not {value!r}.") from None
    return options
