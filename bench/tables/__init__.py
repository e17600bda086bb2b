"""The papers' tables, with our figures beside theirs.

Each module of this folder whose name has no leading underscore is one paper, and has `def tables() -> str`, which
gives Markdown. A paper that needs data files has `def tables(maros_meszaros, nl)`, for their folders or None.
"""

import importlib
import inspect
import pkgutil
from pathlib import Path


def papers() -> list[str]:
    modules = pkgutil.iter_modules([str(Path(__file__).parent)])
    return sorted(module.name.replace("_", "-") for module in modules if not module.name.startswith("_"))


def tables_of(paper: str, maros_meszaros: Path | None = None, nl: Path | None = None) -> str:
    tables = importlib.import_module(f"bench.tables.{paper.replace('-', '_')}").tables
    return tables(maros_meszaros, nl) if "maros_meszaros" in inspect.signature(tables).parameters else tables()
