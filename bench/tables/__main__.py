"""Regenerate the papers' tables: `python -m bench.tables [paper ...] [--maros-meszaros FOLDER]`.

Each module of this folder whose name has no leading underscore is one paper, and has `def tables() -> str`.
Its Markdown is printed, and replaces whatever stands between the two markers on the paper's page of the manual.
If the module sets `LONG = True`, the page gets only the text, and the tables go to a Markdown file beside the module.
A paper that uses the Maros-Mészáros files has `def tables(maros_meszaros)`, which takes their folder or None.
"""

import argparse
import importlib
import inspect
import pkgutil
from pathlib import Path

import jax

from bench.common import use_compilation_cache

PAGES = Path(__file__).parents[2] / "docs" / "methods"
OPENING, CLOSING = "<!-- table -->", "<!-- /table -->"


def papers() -> list[str]:
    modules = pkgutil.iter_modules([str(Path(__file__).parent)])
    return sorted(module.name.replace("_", "-") for module in modules if not module.name.startswith("_"))


def rewrite(page: Path, markdown: str) -> None:
    """Put `markdown` between the page's markers, and leave the rest as it is."""
    before, _, rest = (page.read_text(encoding="utf-8") if page.exists() else "").partition(OPENING)
    _, closing, after = rest.partition(CLOSING)
    if not closing:
        raise SystemExit(f"{page} needs a line {OPENING} and a later line {CLOSING} to hold the table.")
    page.write_text(f"{before}{OPENING}\n\n{markdown.strip()}\n\n{CLOSING}{after}", encoding="utf-8")


def write_long(path: Path, markdown: str) -> str:
    """Write the whole of `markdown` to this file. Returns it without its tables."""
    name = path.stem.replace("_", "-")
    heading = f"<!-- Written by `python -m bench.tables {name}`. docs/methods/{name}.md explains the columns. -->"
    path.write_text(f"{heading}\n\n{markdown.strip()}\n", encoding="utf-8")
    return "\n\n".join(block for block in markdown.strip().split("\n\n") if not block.startswith("|"))


def main() -> None:
    known = papers()
    parser = argparse.ArgumentParser(prog="python -m bench.tables", description="Regenerate the papers' tables.")
    parser.add_argument("papers", nargs="*", metavar="paper", help=f"any of {', '.join(known)}; all by default")
    parser.add_argument(
        "--maros-meszaros", type=Path, metavar="FOLDER", help="the data files, without which their rows are not run"
    )
    arguments = parser.parse_args()
    chosen, folder = [name.replace("_", "-") for name in arguments.papers] or known, arguments.maros_meszaros
    if folder and not (folder / "optima.json").is_file():
        parser.error(f"{folder} has no optima.json, so it is not a folder of Maros-Mészáros files.")
    for name in set(chosen) - set(known):
        parser.error(f"there is no paper {name!r}. The choices are {', '.join(known)}.")
    jax.config.update("jax_enable_x64", True)
    use_compilation_cache()
    for name in chosen:
        module = importlib.import_module(f"bench.tables.{name.replace('-', '_')}")
        tables = module.tables
        markdown = tables(folder) if "maros_meszaros" in inspect.signature(tables).parameters else tables()
        print(f"# {name}\n\n{markdown}\n", flush=True)
        if getattr(module, "LONG", False):
            markdown = write_long(Path(inspect.getfile(module)).with_suffix(".md"), markdown)
        rewrite(PAGES / f"{name}.md", markdown)


if __name__ == "__main__":
    main()
