import platform
import re
import shutil
import subprocess

import jax
import numpy as np
import pytest

import admm
from admm.deploy.c import syntax
from admm.quantization import levels
from experiments.benchmarks import runtimes
from tests.admm.deploy.test_export import RandomLinen, assert_exports_agree
from tests.frameworks import NETWORKS, of_linen


def test_few_bit_weights_are_stored_as_bytes(tmp_path):
    apply, params, x = NETWORKS["linen"]()
    params = jax.tree.map(
        lambda w: levels.project(w, levels.best_step(w, 4), 4) if w.ndim > 1 else w, params
    )
    assert_exports_agree(tmp_path, apply, params, x)
    assert (
        re.findall(r"const (\w+) \w+_weight\[", (tmp_path / "net.c").read_text()) == ["int8_t"] * 3
    )


@pytest.mark.parametrize("name", syntax._FUNCTIONS)
def test_functions_without_libm(tmp_path, name):
    x = np.float32(np.geomspace(1e-30, 1e30 if name in ("log", "sqrt") else 80, 4000))
    x = np.float32([x, x[::-1] if name in ("log", "sqrt") else -x])
    admm.export(lambda _, x: getattr(jax.lax, name)(x), {}, x, tmp_path / "f.c")
    found = runtimes.c_predictor(tmp_path / "f.c", "f", 4000, ["-O2", "-nostdlib"])(x)
    np.testing.assert_allclose(
        found, getattr(jax.lax, name)(x), rtol=2e-6, atol=5e-7 * (name in ("erf", "log"))
    )


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("clang"), reason="It needs clang.")
@pytest.mark.parametrize("seed", [1, 3])
def test_clang(tmp_path, seed):
    assert_exports_agree(
        tmp_path, *of_linen(RandomLinen(seed), np.ones((1, 13, 21, 3), "f")), compiler="clang"
    )


@pytest.mark.slow
@pytest.mark.parametrize("target", ["neon", "sanitizers"])
def test_as_a_program(tmp_path, rng, target):
    compiler, runner = {
        "neon": (
            ["aarch64-linux-gnu-gcc", "-static"],
            ["qemu-aarch64"] * (platform.machine() != "aarch64"),
        ),
        "sanitizers": (
            ["gcc", "-march=native", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"],
            [],
        ),
    }[target]
    if not all(map(shutil.which, [compiler[0], *runner])):
        pytest.skip(f"It needs {compiler[0]}.")
    apply, params, x = of_linen(RandomLinen(3), rng.normal(size=(17, 13, 21, 3)).astype("f"))
    admm.export(apply, params, x, tmp_path / "net.c")
    (tmp_path / "main.c").write_text(
        '#include <stdio.h>\n#include "net.h"\n'
        "static float x[17 * NET_INPUTS], y[17 * NET_OUTPUTS];\n"
        "int main(void) { if (!fread(x, sizeof x, 1, stdin)) return 1; net_predict(x, y, 17);"
        "return !fwrite(y, sizeof y, 1, stdout); }\n"
    )
    subprocess.run(
        [*compiler, "-std=c99", "-O1", *runtimes.WARNINGS, "main.c", "net.c"],
        cwd=tmp_path,
        check=True,
    )
    output = subprocess.check_output(
        [*runner, tmp_path / "a.out"], input=x.tobytes(), env={"ASAN_OPTIONS": "detect_leaks=0"}
    )
    np.testing.assert_allclose(np.frombuffer(output, "f"), np.ravel(apply(params, x)), atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("build", [["-O2", "-march=native"], ["-O1", "-U__SSE2__", "-U__ARM_NEON"]])
@pytest.mark.parametrize("name", ["log", "sqrt"])
@pytest.mark.parametrize("then", [lambda x: x, jax.nn.relu, jax.lax.tanh, jax.lax.logistic])
def test_what_is_not_finite_in_jax_is_not_in_c(tmp_path, build, name, then):
    x = np.tile(np.float32([-4, -1e-9, 0, 4, np.inf, -np.inf, np.nan, 9]), (17, 1))
    admm.export(lambda _, x: then(getattr(jax.lax, name)(x)), {}, x, tmp_path / "f.c")
    found = runtimes.c_predictor(tmp_path / "f.c", "f", 8, build)(x)
    np.testing.assert_allclose(found, then(getattr(jax.lax, name)(x)), atol=1e-6)
