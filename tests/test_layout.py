"""Imports point down the layout of docs/architecture.md, and form no circle."""

import ast
import graphlib
import re

from tests.helpers import ROOT

MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in (ROOT / "jocfpa").rglob("*.py")
}


def imports_of(module):
    """The package's modules that this one imports, also inside functions and for annotations."""
    found = set()
    for node in ast.walk(ast.parse(MODULES[module].read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0
            whole = (f"{node.module}.{alias.name}" for alias in node.names)
            found |= {name if name in MODULES else node.module for name in whole}
    return found & MODULES.keys()


IMPORTS = {module: imports_of(module) for module in MODULES}


def part_of(module):
    return [*module.split("."), "__init__"][1]


def test_imports_point_down_the_documented_layout():
    page = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")
    rows = re.findall(r"^\| (`.*?) \|", page.split("## The layout")[1].split("\n## ")[0], re.M)
    level = {name: i for i, row in enumerate(rows) for name in re.findall(r"`(\w+)/?`", row)}
    level |= {"__init__": 0, "__main__": 0}
    assert level.keys() == set(map(part_of, MODULES))
    pairs = [(module, other) for module, others in IMPORTS.items() for other in others]
    assert [(a, b) for a, b in pairs if level[part_of(b)] < level[part_of(a)]] == []


def test_imports_form_no_circle():
    assert set(graphlib.TopologicalSorter(IMPORTS).static_order()) == MODULES.keys()


def test_the_migrations_import_no_solver_even_indirectly():
    reached = {module for module in MODULES if module.startswith("jocfpa.checkpoint.migrations")}
    assert len(reached) > 3
    while more := set().union(*map(IMPORTS.get, reached)) - reached:
        reached |= more
    assert not set(map(part_of, reached)) & {"solvers", "stats", "local", "loop", "drivers"}
