"""What run.sh asks pip for, in an environment whose Python only prints its arguments."""

import os
import re
import subprocess
import sys
import tomllib

import pytest

from tests.helpers import ROOT

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="CUDA's wheels are for Linux.")


def run_sh(venv, command, extras, installed=()):
    (venv / "bin").mkdir(exist_ok=True)
    for program in ("python", "pip", "admm"):
        (venv / "bin" / program).write_text('#!/bin/sh\necho "$@"\n')
        (venv / "bin" / program).chmod(0o755)
    for package in installed:
        (venv / f"lib/python3.11/site-packages/{package}-1.0.dist-info").mkdir(parents=True)
    env = os.environ | {"VENV": str(venv), "EXTRAS": extras}
    return subprocess.run([ROOT / "run.sh", command], env=env, capture_output=True, text=True)


@pytest.mark.parametrize(
    ("command", "extras", "installed", "expected"),
    [
        ("lenet5", "cuda", [], "cuda"),
        ("llama", "cuda", ["nvidia_cudnn_cu12"], "cuda,llama"),
        ("hub", "cuda", [], "cuda13,hub"),
        ("hub", "cuda13", [], "cuda13,hub"),
        ("hub", "", [], "hub"),
        ("setup", "torch,cuda", [], "torch,cuda13"),
        ("lenet5", "cuda", ["torch", "nvidia_cudnn_cu13"], "cuda13"),
        ("hub", "cuda", ["torch", "nvidia_cudnn_cu12"], "cuda,hub"),  # PyTorch of the user's own.
    ],
)
def test_jax_and_pytorch_get_the_same_cuda(tmp_path, command, extras, installed, expected):
    done = run_sh(tmp_path, command, extras, installed)
    assert done.returncode == 0, done.stderr
    assert re.findall(r"pip install .*\[(.*)]", done.stderr) == [expected]


@pytest.mark.parametrize(("command", "extras"), [("hub", ""), ("hub", "cuda"), ("setup", "cuda13")])
def test_a_second_cuda_is_refused_before_anything_is_installed(tmp_path, command, extras):
    done = run_sh(tmp_path, command, extras, ["nvidia_cudnn_cu12"])
    assert done.returncode == 1 and "holds CUDA 12" in done.stderr
    assert not list(tmp_path.glob(".installed*"))


def test_a_second_run_installs_nothing(tmp_path):
    assert "pip install" in run_sh(tmp_path, "hub", "cuda").stderr
    again = run_sh(tmp_path, "hub", "cuda", ["torch", "nvidia_cudnn_cu13"])
    assert (again.stdout, again.stderr) == ("hub\n", "")


def test_the_quick_tests_install_no_pytorch(tmp_path):
    done = run_sh(tmp_path, "quick", "")
    assert done.stdout.endswith("-m not slow\n")
    [extras] = re.findall(r"pip install .*\[(.*)]", done.stderr)
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    packages = [project["optional-dependencies"][extra] for extra in extras.split(",")]
    assert "pytest-xdist" in str(packages) and not re.search("torch|transformers", str(packages))
