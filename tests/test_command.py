"""The command `admm`, and our package beside a project's own `experiments`."""

import os
import re
import subprocess
import sys
import sysconfig
import tomllib
from pathlib import Path

import pytest

from admm.__main__ import main
from tests.helpers import ROOT

ADMM = Path(sysconfig.get_path("scripts"), "admm")
OWN_EXPERIMENT = """
import flax.linen as nn
from experiments.config import Config, Experiment

EXPERIMENT = Experiment("mine", nn.Dense, {"my_preset": Config(compression=2.0)})
"""


def run(*command, folder, path=(ROOT,)):
    env = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, path))}
    return subprocess.run(command, cwd=folder, env=env, capture_output=True, text=True)


def write(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)


@pytest.fixture
def printed(monkeypatch, capsys):
    def printed(*arguments):
        monkeypatch.setattr("sys.argv", ["admm", *arguments])
        main()
        return capsys.readouterr().out

    return printed


def test_help_lists_the_scripts(printed):
    listed = dict(re.findall(r"^  (\w+) +(.+)", printed("--help"), re.MULTILINE))
    assert {"hub", "llama", "lenet5", "sweep", "search", "export"} <= listed.keys()
    assert not {"cli", "config"} & listed.keys()
    assert "MNIST" in listed["lenet5"]
    assert printed() == printed("--help")


def test_the_version_is_the_projects(printed):
    version = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
    assert printed("--version") == f"admm {version}\n"


@pytest.mark.parametrize("name", ["lenet", "config", "--seed=1"])
def test_an_unknown_name_gets_one_line(printed, name):
    with pytest.raises(SystemExit) as stop:
        printed(name)
    [line] = stop.value.code.splitlines()
    assert repr(name) in line and "lenet5" in line


@pytest.mark.parametrize(
    ("name", "expected"),
    [("lenet5", "Trains lenet5"), pytest.param("mine.py", "my_preset", marks=pytest.mark.slow)],
)
def test_a_projects_own_package_does_not_hide_the_command(tmp_path, name, expected):
    refuse = "raise SystemExit('This is the package of the project.')"
    package = {f"experiments/{module}.py": refuse for module in ("__init__", "cli", "lenet5")}
    write(tmp_path, package | {"mine.py": OWN_EXPERIMENT})
    done = run(ADMM, name, "--help", folder=tmp_path, path=(tmp_path, ROOT))
    assert done.returncode == 0 and expected in done.stdout, done.stderr


def test_our_package_hides_no_script_of_a_projects_own_folder(tmp_path):
    """Python prefers any folder with an __init__.py, wherever on the path, to one without."""
    folders = {path.parent.relative_to(ROOT) for path in ROOT.glob("experiments/**/*.py")}
    for script in [Path("experiments/export.py"), *(folder / "mine.py" for folder in folders)]:
        write(tmp_path, {script: "print('mine')"})
        module = ".".join(script.with_suffix("").parts)
        assert run(sys.executable, "-m", module, folder=tmp_path).stdout == "mine\n", module
