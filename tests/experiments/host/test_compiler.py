import os
import subprocess
import sys

from experiments.host import compiler


def test_xla_knows_the_flags_and_the_users_own_stay(monkeypatch):
    monkeypatch.setenv("XLA_FLAGS", "--mine")
    compiler.compile_quickly()
    assert os.environ["XLA_FLAGS"] == "--mine"

    monkeypatch.delenv("XLA_FLAGS")
    compiler.compile_quickly()
    program = "import jax.numpy as jnp; print(jnp.arange(4).sum())"
    assert subprocess.check_output([sys.executable, "-c", program], text=True).strip() == "6"
