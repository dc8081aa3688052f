"""Imports point one way, and the store is entered only through its doors."""

import ast
import re
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import pytest

from harness.pools import new_pool, tiny_code

ROOT = Path(__file__).parent.parent
LAYERS = [
    *("codecs", "support", "format", "disks", "remote", "members", "database", "journal"),
    *("stripes", "store", "fs", "pool", "upkeep", "control", "mount", "api", "tools"),
]
STORE = LAYERS.index("store")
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


@pytest.mark.parametrize(
    "library, module",
    [("sqlite3", "ldpcfs.database.connection"), ("mfusepy", "ldpcfs.mount.libfuse")],
)
def test_only_one_module_knows(library, module):
    assert [name for name in MODULES if library in imports_of(name)] == [module]


def test_the_top_of_the_package_holds_only_packages():
    assert [name for name in MODULES if name.count(".") == 1] == ["ldpcfs.__init__"]


def tree_of(module):
    return ast.parse(MODULES[module].read_text())


def has_sql(tree):
    statement = (
        r"\b(SELECT \S|INSERT (OR|INTO)|UPDATE \w+ SET|DELETE FROM|CREATE (TABLE|INDEX)|PRAGMA)"
    )
    texts = (node.value for node in ast.walk(tree) if isinstance(node, ast.Constant))
    return any(isinstance(text, str) and re.search(statement, text) for text in texts)


def test_all_sql_is_in_one_package():
    assert {name.split(".")[1] for name in MODULES if has_sql(tree_of(name))} == {"database"}


INSIDE = {
    *("lock", "commit_lock", "checkpoint_lock"),
    *("database", "journal", "log", "catalog", "space", "reader", "extents"),
}
DOORS = {"store", "namespace", "data", "stripes", "repacker", "membership", "scrubs"}


def trespasses(tree):
    """Each use of a lock or a part of the store, or of anything private behind one of its doors."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute):
            owner = ast.unparse(node.value).rpartition(".")[2].lstrip("_")
            if owner in DOORS and (node.attr in INSIDE or re.match("_[a-z]", node.attr)):
                yield ast.unparse(node)


def test_no_module_outside_the_store_takes_its_lock_or_reaches_its_parts():
    above = [name for name in MODULES.keys() - {"ldpcfs.__init__"} if layer(name) > STORE]
    assert len(above) > 50
    assert [(name, use) for name in above for use in trespasses(tree_of(name))] == []
    hidden = (
        *(f"ldpcfs.store.{part}" for part in ("core", "log", "catalog", "reclaim", "space")),
        *("ldpcfs.journal", "ldpcfs.database.database", "ldpcfs.database.connection"),
    )
    assert [(name, it) for name in above for it in imports_of(name) if it.startswith(hidden)] == []


def test_the_store_shows_none_of_its_parts(machine):
    with new_pool(machine, tiny_code("raid6")) as pool:
        for door in pool.store, *(getattr(pool.store, name) for name in DOORS - {"store"}):
            assert INSIDE.isdisjoint(dir(door))


@pytest.mark.parametrize(
    "code", ["with pool.store.lock: pass", "self._store.journal.epoch", "store.stripes._core"]
)
def test_a_trespass_would_be_seen(code):
    assert list(trespasses(ast.parse(code)))
