import io
import os
import subprocess
from pathlib import Path

import numpy as np
import pytest


@pytest.fixture(scope="session")
def prefix():
    if not os.environ.get("LLAMA_CPP"):
        pytest.skip("Set LLAMA_CPP to the folder that holds llama.cpp's bin, include and lib.")
    return os.environ["LLAMA_CPP"]


@pytest.fixture(scope="session")
def in_llama_cpp(prefix, tmp_path_factory):
    """Returns a function from a GGUF file and a text to llama.cpp's tokens and logits."""
    program, source = tmp_path_factory.mktemp("oracle") / "a", Path(__file__).with_name("oracle.c")
    libraries = [f"-L{prefix}/lib", f"-Wl,-rpath,{prefix}/lib", "-lllama", "-lggml"]
    subprocess.run(["cc", source, f"-I{prefix}/include", *libraries, "-o", program], check=True)

    def call(path, text):
        output = subprocess.run([program, path, text], capture_output=True, check=True).stdout
        rows = np.loadtxt(io.BytesIO(output), ndmin=2)
        return rows[:, 0].astype(int).tolist(), rows[:, 1:]

    return call
