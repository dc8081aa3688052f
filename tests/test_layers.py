"""Imports point one way."""

import ast
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
LAYERS = [
    "codecs",
    "errors",
    "support",
    "format",
    "disks",
    "remote",
    "locations",
    "members",
    "database",
    "meta",
    "stripes",
    "store",
    "fs",
    "turns",
    "pool",
    "create",
    "requests",
    "upkeep",
    "control",
    "mount",
    "admin",
    "rawfile",
    "volume",
    "tools",
]


MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts): path
    for path in (ROOT / "ldpcfs").rglob("*.py")
}


def imports_of(module):
    """Those inside functions count too."""
    for node in ast.walk(ast.parse(MODULES[module].read_text())):
        if isinstance(node, ast.ImportFrom):
            base = resolve_name("." * node.level + (node.module or ""), module.rpartition(".")[0])
            names = (f"{base}.{alias.name}" for alias in node.names)
            yield from (name if name in MODULES else base for name in names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def layer(module):
    return LAYERS.index(module.split(".")[1])


def test_no_module_imports_from_a_layer_above():
    upward = [
        (module, other)
        for module in MODULES.keys() - {"ldpcfs.__init__"}
        for other in imports_of(module)
        if other.startswith("ldpcfs.") and layer(other) > layer(module)
    ]
    assert upward == []


def test_there_is_no_cycle_within_a_layer():
    graph = {module: set(imports_of(module)) & MODULES.keys() for module in MODULES}
    assert len(list(TopologicalSorter(graph).static_order())) == len(MODULES) > 100


@pytest.mark.parametrize("library, module", [("sqlite3", "ldpcfs.database.connection")])
def test_only_one_module_knows(library, module):
    assert [name for name in MODULES if library in imports_of(name)] == [module]
