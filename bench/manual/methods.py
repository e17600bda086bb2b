"""The papers' tables in docs/methods/, and the pictures that a part draws as it runs."""

import functools
from pathlib import Path

from bench import matrix_free
from bench.manual.parts import PAPERS
from bench.manual.store import Results


def _paper(name: str, results: Results) -> str:
    return results["papers"][name].text


def tzallas_rustem_tables(results: Results) -> str:
    return f"{results['tzallas-small']}\n\n{results['tzallas-large']}"


def tzallas_rustem(results: Results) -> str:
    """The text alone. The tables are too long for the page."""
    return "\n\n".join(block for block in tzallas_rustem_tables(results).split("\n\n") if not block.startswith("|"))


def _save(images: dict[str, bytes], folder: Path) -> None:
    for name, contents in images.items():
        (folder / name).write_bytes(contents)


WRITERS = {
    **{name: functools.partial(_paper, name) for name in PAPERS},
    "matrix-free": lambda results: matrix_free.report(results["matrix-free"]),
    "tzallas-rustem": tzallas_rustem,
    "tzallas-rustem-tables": tzallas_rustem_tables,
}
PICTURES = {
    "Hager's figure": lambda results, folder: _save(results["papers"]["hager"].images, folder),
    "the pictures of paths": lambda results, folder: _save(results["pictures"], folder),
}
