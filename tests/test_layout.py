"""The rules of docs/architecture.md."""

import ast
import collections
import graphlib

import admm
from tests.helpers import ROOT, finish, start

PACKAGES = ("admm", "experiments")


def imports(path):
    """Yields the dotted name of everything that a file imports, also inside its functions."""
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import."
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def sources(package):
    return sorted((ROOT / package).rglob("*.py"))


def test_no_two_folders_import_each_other():
    """Nor do three in a ring. A file at the top of a package counts as a folder of its own."""
    uses = collections.defaultdict(set)
    for path in (path for package in PACKAGES for path in sources(package)):
        folder = path.relative_to(ROOT).with_suffix("").parts[:2]
        uses[folder] |= {tuple(name.split(".")[:2]) for name in imports(path)} - {folder}
    assert ("admm", "graph") in uses["admm", "budgets"]
    graphlib.TopologicalSorter(uses).prepare()


def test_the_library_knows_no_experiment_and_imports_no_framework():
    for path in sources("admm"):
        used = {name.partition(".")[0] for name in imports(path)}
        assert not used & {"experiments", "absl", "flax"}, path


def test_experiments_use_only_the_public_names_and_extend():
    from admm import extend

    allowed = {"admm", "admm.__all__", "admm.extend", *(f"admm.{name}" for name in admm.__all__)}
    allowed |= {f"admm.extend.{name}" for name in extend.__all__}
    for path in sources("experiments"):
        used = set(imports(path))
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Attribute) and isinstance(node.value, ast.Name):
                used.add(f"{node.value.id.replace('extend', 'admm.extend')}.{node.attr}")
        assert {name for name in used if name.partition(".")[0] == "admm"} <= allowed, path


def test_the_top_of_the_library_is_small():
    assert sum(path.is_file() for path in (ROOT / "admm").iterdir()) <= 12


def test_the_top_of_experiments_holds_commands():
    files = (ROOT / "experiments").glob("*.py")
    others = {path.stem for path in files if "__main__" not in path.read_text("utf-8")}
    assert others == {"__init__", "cli", "config"}


def test_each_source_folder_has_tests():
    for folder in {path.parent for package in PACKAGES for path in sources(package)}:
        assert list((ROOT / "tests" / folder.relative_to(ROOT)).glob("test_*.py")), folder


def test_the_library_loads_nothing_heavy():
    loaded = finish(start("-c", "import sys, admm.extend; print(*sys.modules)")).split()
    assert not {"tensorflow_datasets", "matplotlib", "onnx", "flax", "torch"} & set(loaded)
