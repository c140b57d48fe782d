"""The rules of docs/architecture.md."""

import ast
import collections
import graphlib

import pytest

from tests.helpers import ROOT, finish, start

SOURCES = [path for package in ("admm", "experiments") for path in (ROOT / package).rglob("*.py")]


def imports(path):
    """Yields the dotted name of everything that a file imports, also inside its functions."""
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import."
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def folder_of(parts):
    """Returns the folder of a module or of a name in it. A file at the top is its own folder."""
    while len(parts) > 2 and not ROOT.joinpath(*parts).is_dir():
        parts = parts[:-1]
    return tuple(parts)


@pytest.mark.parametrize("depth", [2, 3, 4])
def test_no_two_folders_import_each_other(depth):
    """Nor do three in a ring, nor a folder and one within it."""
    uses = collections.defaultdict(set)
    for path in SOURCES:
        folder = folder_of(path.relative_to(ROOT).with_suffix("").parts)[:depth]
        uses[folder] |= {folder_of(name.split("."))[:depth] for name in imports(path)} - {folder}
    assert ("admm", "graph") in uses["admm", "budgets"]
    graphlib.TopologicalSorter(uses).prepare()


def test_the_library_reads_no_flags_and_only_its_recipes_need_a_framework():
    for path in SOURCES:
        package, folder = path.relative_to(ROOT).parts[:2]
        if package == "admm":
            banned = ("experiments", "absl")
            banned += () if folder == "recipes" else ("flax", "admm.recipes")
            assert not [name for name in imports(path) if name.startswith(banned)], path


def test_only_the_public_interface_of_jax_is_used():
    for path in SOURCES:
        assert not [name for name in imports(path) if name.startswith("jax._")], path


def test_no_two_classes_share_a_name():
    files = collections.defaultdict(list)
    for path in SOURCES:
        for node in ast.parse(path.read_text("utf-8")).body:
            if isinstance(node, ast.ClassDef) and not node.name.startswith("_"):
                files[node.name].append(str(path.relative_to(ROOT)))
    assert {name: found for name, found in files.items() if len(found) > 1} == {}


def test_the_library_loads_nothing_heavy():
    loaded = finish(start("-c", "import sys, admm.extend; print(*sys.modules)")).split()
    assert not {"tensorflow_datasets", "matplotlib", "onnx", "flax", "torch"} & set(loaded)
