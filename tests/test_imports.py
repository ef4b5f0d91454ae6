"""A small core, and extensions that it never imports, as docs/architecture.md says."""

import ast
import graphlib
import inspect
import json
import os
import re
import shutil
import subprocess
import sys
from collections import Counter
from pathlib import Path

from support import QUICK_BUDGET, QUICK_TRAINING, QUICK_TUNING, ROOT

from unfolded import Model
from unfolded.models import registry

EXTENSIONS = ("adaptive", "estimation", "networks")
PAGE = (ROOT / "docs/architecture.md").read_text("utf-8")


def module_name(path):
    return ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")


FILES = {module_name(path): path for path in (ROOT / "unfolded").rglob("*.py")}
TREES = {module: ast.parse(path.read_text("utf-8")) for module, path in FILES.items()}


def folder_of(module):
    return (*module.split("."), "")[1]


def imports(module, strings=False):
    """Those inside functions and for type checkers count too, and on request those in `strings`."""
    found = set()
    for node in ast.walk(TREES[module]):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            names = (f"{node.module}.{alias.name}" for alias in node.names)
            found |= {name if name in FILES else node.module for name in names}
        elif strings and isinstance(node, ast.Constant) and isinstance(node.value, str):
            found |= {node.value.partition(":")[0], node.value.rpartition(".")[0]}
    return found & FILES.keys()


def test_there_is_no_circle_and_the_commands_hide_none_in_a_string():
    graph = {module: imports(module, strings=folder_of(module) == "cli") for module in FILES}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(FILES)


def test_no_folder_imports_one_above_it():
    claim = re.search(r"Imports point one way: (.*?)\.\s", PAGE, re.S)
    levels = {
        name: level
        for level, names in enumerate(claim[1].split("→"))
        for name in re.findall(r"`(\w+)`", names)
    }
    assert {path.parent.name for path in ROOT.glob("unfolded/*/__init__.py")} == levels.keys()
    upwards = [
        (module, other)
        for module in FILES
        for other in imports(module)
        if levels.get(folder_of(other), 99) < levels.get(folder_of(module), -1)
    ]
    assert not upwards


def test_only_the_registry_names_an_extension():
    naming = {
        module
        for module in FILES
        for other in imports(module, strings=True)
        if folder_of(other) in EXTENSIONS and folder_of(other) != folder_of(module)
    }
    assert naming == {"unfolded", "unfolded.models.registry"}  # The first for its type checkers.
    assert all(registry.load(name) for name in registry.MODELS | registry.PARTS)


def test_no_two_classes_have_one_name():
    classes = (n for tree in TREES.values() for n in tree.body if isinstance(n, ast.ClassDef))
    assert [name for name, count in Counter(n.name for n in classes).items() if count > 1] == []


def test_a_model_shows_its_author_seven_methods():
    members = {n: m for n, m in vars(Model).items() if n[0] != "_"}
    methods = {n for n, m in members.items() if inspect.isfunction(m) or isinstance(m, property)}
    assert methods == {
        "run",
        "read_out",
        "by_layer",
        "parameters_for",
        "check",
        "starts",
        "detector",
    }


def test_the_path_to_an_optimisers_step_names_real_functions_in_at_most_eight_files():
    steps = re.findall(r"(?m)^\| \d \| `(.*?)` \| `(\w+)`", PAGE)
    assert 1 < len(steps) <= 8
    for file, function in steps:
        assert re.search(rf"\b{function}\(", (ROOT / file).read_text("utf-8")), file


# Runs commands without an editable install's finder, and says after each whether Sionna is loaded.
JOB = """
import json, sys
sys.meta_path[:] = [finder for finder in sys.meta_path if "editable" not in repr(finder).lower()]
from unfolded import figures
from unfolded.cli import main
figures.render = lambda *_: b""  # As in conftest.py.
for name, *keys in json.loads(sys.argv.pop()):
    sys.argv[1:] = keys
    getattr(main, name)()
    print("finished", name, "sionna" in sys.modules)
"""


def test_the_main_job_runs_without_the_extensions(tmp_path):
    left_out = shutil.ignore_patterns(*EXTENSIONS, "sionna")
    shutil.copytree(ROOT / "unfolded", tmp_path / "unfolded", ignore=left_out)
    shutil.copytree(ROOT / "conf", tmp_path / "conf")
    commands = [
        ["train", *QUICK_TRAINING, "output_dir=o"],
        ["evaluate", "table=o", "snr_db=12", *QUICK_BUDGET, *QUICK_TUNING, "output_dir=o"],
        ["export", "table=o", "output=o/table.h", "library=true"],
        ["train", "model=adaptive", "antennas=2"],
    ]
    ended = subprocess.run(
        [sys.executable, "-c", JOB, json.dumps(commands)],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(tmp_path)},
        capture_output=True,
        text=True,
    )
    finished = re.findall(r"(?m)^finished (\w+) False$", ended.stdout)
    assert finished == ["train", "evaluate", "export"], ended.stdout + ended.stderr
    assert Path(tmp_path, "o/table.h").exists() and "unfolded.adaptive" in ended.stderr


def test_text_files_are_read_and_written_with_a_stated_encoding():
    least = {"read_text": 1, "write_text": 2, "open": 9}  # The arguments up to the encoding.
    calls = (n for tree in TREES.values() for n in ast.walk(tree) if isinstance(n, ast.Call))
    for call in (call for call in calls if getattr(call.func, "attr", None) in least):
        stated = len(call.args) >= least[call.func.attr]
        assert stated or re.search("encoding=|'[rw]b'", ast.unparse(call)), ast.unparse(call)
