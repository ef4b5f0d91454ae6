"""Imports point one way, as docs/development.md says."""

import ast
import graphlib
import re

from support import ROOT


def module_name(path):
    return ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")


FILES = {module_name(path): path for path in (ROOT / "unfolded").rglob("*.py")}


def imports(module):
    """Those inside functions and for type checkers count too."""
    found = set()
    for node in ast.walk(ast.parse(FILES[module].read_text("utf-8"))):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            names = (f"{node.module}.{alias.name}" for alias in node.names)
            found |= {name if name in FILES else node.module for name in names}
    return found & FILES.keys()


def test_there_is_no_circle():
    graph = {module: imports(module) for module in FILES}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(FILES)


def test_no_folder_imports_one_above_it():
    claim = re.search(
        r"Imports point one way: (.*?)\.\s", (ROOT / "docs/development.md").read_text(), re.S
    )
    levels = {
        name: level
        for level, names in enumerate(claim[1].split("→"))
        for name in re.findall(r"`(\w+)`", names)
    }
    folders = {path.parent.name for path in (ROOT / "unfolded").glob("*/__init__.py")}
    assert folders == levels.keys()
    upwards = [
        (module, other)
        for module in FILES
        for other in imports(module)
        if module.count(".") > 1
        and levels.get(other.split(".")[1], 99) < levels[module.split(".")[1]]
    ]
    assert upwards == [("unfolded.detectors.theory", "unfolded.models.ps_admm.theory")]  # Released
