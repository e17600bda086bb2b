"""What must hold for a random file: every form gives Python's values, and damage gives a message or a sound problem."""

import codecs
import random
import re
from pathlib import Path
from typing import Any

import jax
import numpy as np

from bench.fuzz.nl import files, models
from jaxsqp.ampl import read
from jaxsqp.ampl.model import load

# A value is compared if errors of `NOISE` in every operand change it by less than `TOLERANCE`.
NOISE, TOLERANCE = 1e-13, 1e-9
_WORDS = (
    b"-1 0 1 99 2147483647 99999999999999999999999 1e999 nan -inf 0.5 o54 o64 o35 v0 v7 n1 f0 h1:a C0 V9 r b # \xff"
)


def forms(problem: files.Problem) -> dict[str, bytes]:
    plain = files.text(problem)
    return {
        "text": plain,
        "Windows": codecs.BOM_UTF8 + plain.replace(b"\n", b"\r\n"),
        "UTF-16": plain.decode().encode("utf-16"),
        "comments": b"# a model\n" + plain.replace(b"\n", "\t# é\n\n".encode()) + b" \n\n",
        "little-endian": files.binary(problem, "<"),
        "big-endian": files.binary(problem, ">"),
        "short codes": files.binary(problem, "<", has_short_codes=True),
    }


def check_forms(problem: files.Problem, path: Path) -> None:
    """They all give the same graph and the same arrays, and those are the problem's."""
    found = {}
    for name, data in forms(problem).items():
        path.write_bytes(data)
        model = load(path)
        found[name] = (*model.graph, model.sign, model.x0, model.bounds, model.limits, model.duals)
        np.testing.assert_equal(found[name], found["text"], err_msg=name)
    assert model.x0.tolist() == problem.x0
    assert list(map(tuple, model.bounds)) == [problem.bounds.get(index, files.FREE) for index in range(model.x0.size)]
    assert list(map(tuple, model.limits)) == [each.limits for each in problem.constraints]
    assert model.duals.tolist() == [problem.duals.get(index, 0) for index in range(len(problem.constraints))]


def check_values(problem: files.Problem, path: Path) -> int:
    """Those of the last objective and of the constraints, at the start. Returns how many were fit to compare."""
    path.write_bytes(files.text(problem))
    count = len(problem.objectives)
    arguments = read(path, objno=count)
    fun, constraints = jax.jit(lambda x: _values(arguments, x))(arguments["x0"])
    sign = -1 if count and problem.objectives[-1].is_maximised else 1
    found = np.concatenate([[sign * fun], np.ravel(constraints)])
    exact, noisy = (np.array([0.0, *models.values(problem, problem.x0, noise)][count:]) for noise in (0, NOISE))
    is_sound = np.isfinite(exact) & np.isclose(exact, noisy, rtol=TOLERANCE, atol=TOLERANCE)
    np.testing.assert_allclose(found[is_sound], exact[is_sound], rtol=100 * TOLERANCE, atol=100 * TOLERANCE)
    return int(is_sound.sum())


def _values(arguments: dict[str, Any], x: Any) -> tuple[Any, Any]:
    constraints = arguments["constraints"]
    return arguments["fun"](x), constraints.fn(x) if constraints else ()


def check_damage(problem: files.Problem, path: Path, seed: int, count: int) -> int:
    """A file that is cut is refused. Any other damage is, or leaves a problem that traces. Returns the refusals."""
    generator, refused = random.Random(seed), 0
    for data in (files.text(problem), files.binary(problem, generator.choice("<>"))):
        for _ in range(count):
            assert is_refused(data[: generator.randrange(len(data))], path), "A truncated file was read."
            refused += is_refused(_damaged(data, generator), path)
    return refused


def is_refused(data: bytes, path: Path) -> bool:
    """Whether reading raises. The message must then name a place in the file, and otherwise the problem be sound."""
    path.write_bytes(data)
    try:
        arguments = read(path)
    except ValueError as error:
        place = re.match(rf"{re.escape(str(path))}, (line|byte) (\d+): .{{20,400}}$", str(error))
        assert place and str(error).isprintable(), f"The message is {error!r}."
        assert int(place[2]) <= (len(data) if place[1] == "byte" else max(1, len(data.splitlines())))
        return True
    fun, _ = jax.eval_shape(lambda x: _values(arguments, x), arguments["x0"])
    assert fun.shape == () and np.isfinite(arguments["x0"]).all() and np.less_equal(*arguments["bounds"]).all()
    return False


def _damaged(data: bytes, generator: random.Random) -> bytes:
    """With one byte, word or line replaced, lost, doubled or taken from elsewhere."""
    parts = re.findall(generator.choice([rb"(?s).", rb"\s|[\d.e-]+|.", rb".*\n|.+"]), data)
    place = generator.randrange(len(parts))
    word = generator.choice(_WORDS.split()) + b"\n" * parts[place].endswith(b"\n")
    parts[place] = generator.choice([b"", 2 * parts[place], generator.choice(parts), word, generator.randbytes(1)])
    return b"".join(parts)
