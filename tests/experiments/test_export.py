import shutil
import subprocess

import jax
import numpy as np
import onnxruntime
import pytest

import admm
from admm.deploy import c
from admm.jobs.errors import UserError
from experiments import export
from experiments.benchmarks import runtimes
from experiments.models import lenet
from experiments.models.chain import Chain, Conv, Dense, Pool, Relu
from tests.admm.deploy.test_export import assert_exports_agree, thinned
from tests.frameworks import of_linen

CHAINS = {
    "aligned": (
        (20, 23, 3),
        (Conv("a", 13, 5), Relu(), Pool(), Conv("b", 6, 3), Relu(), Pool(), Dense("c", 4)),
    ),
    "padded": (
        (19, 18, 1),
        (
            Pool(2, "average"),
            Conv("a", 4, 3, padding="SAME"),
            Relu(),
            Conv("b", 5, 2, 2, "SAME"),
            Relu(),
            Pool(2, "average"),
            Dense("c", 3),
        ),
    ),
    "convolutional": ((11, 13, 1), (Conv("a", 4, 3), Pool(3), Conv("b", 3, 2), Relu())),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "emptied"), [*((name, None) for name in CHAINS), ("padded", "a"), ("aligned", "b")]
)
def test_chains(rng, tmp_path, name, emptied):
    shape, layers = CHAINS[name]
    apply, params, x = of_linen(Chain(layers), np.ones((1, *shape), "f"))
    params = thinned(apply, params, x, rng)
    if emptied:
        params["params"][emptied]["kernel"][:] = 0
    assert_exports_agree(tmp_path, apply, params, x)


@pytest.fixture
def flags(tmp_path):
    params = of_linen(lenet.lenet5(7), np.ones((1, 16, 18, 3), "f"))[1]["params"]
    admm.save(tmp_path / "w.npz", admm.project(jax.tree.map(lambda w: w / 4, params), {"*": 0.05}))
    return ["--model=lenet5", f"--weights={tmp_path / 'w.npz'}", "--image_shape=16x18x3"]


@pytest.fixture
def command(flags, tmp_path):
    return lambda *more: export.main(
        [*flags, "--format=c", f"--output={tmp_path / 'net.c'}", *more]
    )


def test_onnx_keeps_its_names_and_a_packed_file_loads(command, tmp_path):
    command("--format=onnx", f"--output={tmp_path / 'net.onnx'}")
    session = onnxruntime.InferenceSession(tmp_path / "net.onnx")
    assert session.run(["logits"], {"images": np.ones((2, 16, 18, 3), "f")})[0].shape == (2, 7)
    command("--format=packed", f"--output={tmp_path / 'net.packed'}")
    weights = admm.load(tmp_path / "w.npz")
    np.testing.assert_equal(admm.load(tmp_path / "net.packed", like=weights), weights)


OWN_TASK = """
import flax.linen as nn
import numpy as np

from experiments.config import BaseConfig, Experiment
from experiments.task import Task


def task(config, job):
    examples = np.ones((8, 5), "f"), np.ones((8, 2), "f")
    return Task(nn.Dense(2), lambda y, t: ((y - t) ** 2).sum(1), examples, examples, examples)


EXPERIMENT = Experiment("own", task=task, presets={"default": BaseConfig()})
"""


def test_the_model_of_any_task_has_the_librarys_names(tmp_path, rng):
    (tmp_path / "own.py").write_text(OWN_TASK)
    kernel, x = rng.normal(size=(5, 2)).astype("f"), rng.normal(size=(3, 5)).astype("f")
    admm.save(tmp_path / "w.npz", {"kernel": kernel, "bias": np.ones(2, "f")})
    flags = [f"--model={tmp_path / 'own.py'}", f"--weights={tmp_path / 'w.npz'}"]
    export.main([*flags, "--format=onnx", f"--output={tmp_path / 'net.onnx'}"])
    [found] = onnxruntime.InferenceSession(tmp_path / "net.onnx").run(["outputs"], {"inputs": x})
    np.testing.assert_allclose(found, x @ kernel + 1, atol=1e-5)
    export.main([*flags, "--format=c", f"--output={tmp_path / 'net.c'}"])
    assert "NET_INPUTS 5" in (tmp_path / "net.h").read_text()


def test_any_file_name_gives_a_usable_header(command, tmp_path, capsys):
    source = tmp_path / '5 "é".v2.c'
    command(f"--output={source}")
    assert "5×5×3×20" in capsys.readouterr().out
    (tmp_path / "main.c").write_text(
        "int main(void) { static float x[16 * 18 * 3], y[MODEL_5_____V2_CLASSES];"
        "model_5_____v2_predict(x, y, 1); return sizeof y != 7 * sizeof *y; }\n"
    )
    shutil.copy(source.with_suffix(".h"), tmp_path / "net.h")
    build = ["cc", "-std=c99", *runtimes.WARNINGS, "-include", "net.h", "main.c", source]
    subprocess.run(build, cwd=tmp_path, check=True)
    subprocess.run([tmp_path / "a.out"], check=True)


def test_refusals(command, tmp_path, monkeypatch):
    monkeypatch.setattr(export.importlib.util, "find_spec", lambda name: name != "onnx")
    monkeypatch.setattr(c, "MOST_WEIGHTS", 10)
    for flag, message in {
        "--model=lenet300": "does not fit",
        "--image_shape=28x28": "--image_shape",
        "--format=onnx": r"\[onnx\]",
        "--format=c": "limited to 10",
        f"--output={tmp_path / 'w.npz'}": "must name",
    }.items():
        with pytest.raises(UserError, match=message):
            command(flag)
    assert [path.name for path in tmp_path.iterdir()] == ["w.npz"]
