"""The package is as docs/architecture.md and docs/api.md describe it."""

import ast
import graphlib
import importlib
import re
import sys
from pathlib import Path

import pytest

import jaxsqp

ROOT = Path(__file__).parents[1]
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in sorted((ROOT / "jaxsqp").rglob("*.py"))
}
CORE_DEPENDENCIES = {"jax", "jaxlib", "numpy", "optax", "chex", "llvmlite", "scipy", "tqdm", "pymetis"}
# These stand on the public interface, and may need more than the core does.
ADAPTERS = {
    "ampl": set(),
    "casadi": {"casadi"},
    "scipy": {"scipy"},
    "plot": {"matplotlib"},
    "problems": set(),
    "torch": {"torch"},
}


def read(path):
    return (ROOT / path).read_text(encoding="utf-8")


def imported_by(module):
    """The modules named by its import statements, wherever in the file they stand."""
    found = set()
    for node in ast.walk(ast.parse(read(MODULES[module]))):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{module} has a relative import."
            names = (f"{node.module}.{alias.name}" for alias in node.names)
            found |= {name if name in MODULES else node.module for name in names}
    return found


def layer(module):
    return [*module.split("."), "__init__"][1]


IMPORTS = {module: imported_by(module) for module in MODULES}
INTERNAL = [(module, target) for module, targets in IMPORTS.items() for target in sorted(targets & MODULES.keys())]
# The page's tree, from the top down.
LAYERS = re.findall(r"^  (\w+)(?:/|\.py) ", read("docs/architecture.md"), re.MULTILINE)


def test_the_page_lists_every_layer_once():
    assert sorted(LAYERS) == sorted({layer(module) for module in MODULES})


def test_imports_point_down():
    assert not [pair for pair in INTERNAL if LAYERS.index(layer(pair[0])) > LAYERS.index(layer(pair[1]))]


def test_no_files_import_each_other_in_a_cycle():
    order = graphlib.TopologicalSorter(IMPORTS).static_order()
    assert set(order) >= MODULES.keys()


def is_public(target, user):
    """The tolerances, the tools for jaxprs, the importer and the messages say nothing of how the solver works."""
    general = ("jaxsqp.tolerances", "jaxsqp.jaxpr.walk", "jaxsqp.jaxpr.primitives", "jaxsqp.importer")
    general += ("jaxsqp.frontend.rewrites", "jaxsqp.frontend.warn")  # Nor do edits of a trace, or warnings.
    general += ("jaxsqp.jaxpr.types", "jaxsqp.messages")
    return target in ("jaxsqp", "jaxsqp.control", *general) or layer(target) == layer(user)


def test_adapters_use_the_public_interface_alone():
    used = [(module, target) for module, target in INTERNAL if layer(module) in ADAPTERS]
    assert not [(module, target) for module, target in used if not is_public(target, module)]


def test_only_declared_dependencies_are_imported():
    allowed = {"jaxsqp", "_jaxsqp_command", *CORE_DEPENDENCIES, *sys.stdlib_module_names}
    assert not [
        (module, target)
        for module, targets in IMPORTS.items()
        for target in targets
        if target.partition(".")[0] not in allowed | ADAPTERS.get(layer(module), set())
    ]


def test_no_file_uses_private_jax_modules():
    folders = (ROOT / name for name in ("jaxsqp", "tests", "bench", "notebooks", ".ci"))
    paths = [*ROOT.glob("*.py"), *(path for folder in folders for path in folder.rglob("*"))]
    code = [path for path in paths if path.suffix in (".py", ".ipynb")]
    assert set(code) >= set(MODULES.values())
    assert not [path for path in code if re.search(r"\b_src\b", read(path))]


def test_powers_of_epsilon_come_from_one_module():
    power = re.compile(r"\b(eps\w*|epsilon\([^*\n]*\))\s*\*\*|sqrt\((eps|epsilon)\b", re.IGNORECASE)
    assert [module for module, path in MODULES.items() if power.search(read(path))] == ["jaxsqp.tolerances"]


PUBLIC = ["jaxsqp", "jaxsqp.control", *(f"jaxsqp.{name}" for name in ADAPTERS)]


def exports_of(module):
    """From the source, since PyTorch may not be installed."""
    return ast.literal_eval(re.search(r"(?ms)^__all__ = (\[.*?\])", read(MODULES[module]))[1])


def test_the_reference_lists_exactly_what_is_exported():
    exported = [f"{module}.{name}" for module in PUBLIC for name in exports_of(module)]
    # SciPy's own classes are named, and not documented again.
    named = r"^(?:::: |- `)(jaxsqp[\w.]+)"
    assert sorted(re.findall(named, read("docs/api.md"), re.MULTILINE)) == sorted(exported)


@pytest.mark.parametrize("name", PUBLIC)
def test_every_export_exists(name):
    if name == "jaxsqp.torch":
        pytest.importorskip("torch")
    module = importlib.import_module(name)
    assert not [export for export in module.__all__ if not hasattr(module, export)]


def test_nothing_is_exported_by_accident():
    names = {name for name in vars(jaxsqp) if not name.startswith("_") and f"jaxsqp.{name}" not in MODULES}
    assert names == set(jaxsqp.__all__)
