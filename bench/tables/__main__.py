"""Print the papers' tables: `python -m bench.tables [paper ...] [--maros-meszaros FOLDER] [--nl FOLDER]`."""

import argparse
from pathlib import Path

import jax

from bench.common import use_compilation_cache
from bench.tables import papers, tables_of


def main() -> None:
    known = papers()
    parser = argparse.ArgumentParser(prog="python -m bench.tables", description="Print the papers' tables.")
    parser.add_argument("papers", nargs="*", metavar="paper", help=f"any of {', '.join(known)}; all by default")
    parser.add_argument(
        "--maros-meszaros", type=Path, metavar="FOLDER", help="the data files, without which their rows are not run"
    )
    parser.add_argument("--nl", type=Path, metavar="FOLDER", help="likewise, Tzallas-Regas and Rustem's .nl files")
    arguments = parser.parse_args()
    chosen, folder = [name.replace("_", "-") for name in arguments.papers] or known, arguments.maros_meszaros
    if folder and not (folder / "optima.json").is_file():
        parser.error(f"{folder} has no optima.json, so it is not a folder of Maros-Mészáros files.")
    if arguments.nl and not any(arguments.nl.glob("*.nl")):
        parser.error(f"{arguments.nl} is not a folder of .nl files.")
    for name in set(chosen) - set(known):
        parser.error(f"there is no paper {name!r}. The choices are {', '.join(known)}.")
    jax.config.update("jax_enable_x64", True)
    use_compilation_cache()
    for name in chosen:
        print(f"# {name}\n\n{tables_of(name, folder, arguments.nl)}\n", flush=True)


if __name__ == "__main__":
    main()
