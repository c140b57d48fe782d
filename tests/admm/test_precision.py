"""On a GPU or TPU a product is rounded to few bits unless it asks for more. Ours must ask."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import admm
from admm import extend
from admm.recipes import baselines

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

RNG = np.random.default_rng(0)
SHAPES = {"kernel": (4, 2, 1, 1), "up": (4, 12), "down": (12, 4), "left": (4, 2), "right": (2, 4)}
PARAMS = {name: RNG.normal(size=shape).astype("f") for name, shape in SHAPES.items()}
IMAGES = RNG.normal(size=(45, 2, 1, 1)).astype("f")


def model(p, images, precision=None):
    x = jax.lax.conv(images, p["kernel"], (1, 1), "VALID", precision=precision)[:, :, 0, 0]
    hidden = jax.nn.sigmoid(jnp.matmul(x, p["up"], precision=precision))
    x += jnp.matmul(hidden, p["down"], precision=precision)
    folded = jnp.matmul(p["left"], p["right"], precision=precision)
    return jnp.matmul(x, folded, precision=precision)


def exact_model(p, images):
    """The solvers run a model as it is written, so any rounded product with this one is theirs."""
    return model(p, images, jax.lax.Precision.HIGHEST)


def prune(keep, **options):
    return extend.prune_with(exact_model, PARAMS, [IMAGES], keep, damping=0.1, **options)


def quantize(grid, **options):
    options |= {"damping": 0.1}
    return extend.quantize_with(exact_model, PARAMS, [IMAGES], {"down": grid}, **options)


def export_integers(folder):
    admm.export(model, quantize(admm.Int(8, inputs=True)), IMAGES[:3], folder / "net.onnx")


def compare_with_torch(_):
    apply, params = admm.from_torch(pytest.importorskip("torch").nn.Linear(2, 3))
    admm.trace(apply, params, IMAGES[:, :, 0, 0])


WORK = {
    "gptq": lambda _: quantize(admm.Int(4), solver=baselines.gptq),
    "integers": export_integers,
    "from_torch": compare_with_torch,
    "weights": lambda _: prune({"kernel": 0.5, "down": 0.5}),
    "wide weights": lambda _: prune({"up": 0.5}),
    "channels": lambda _: prune({"up": admm.Channels(6)}),
    "sparsegpt": lambda _: prune({"down": 0.5}, **baselines.METHODS["sparsegpt"]),
    "wanda": lambda _: prune({"down": 0.5}, **baselines.METHODS["wanda"]),
    "onnx": lambda folder: admm.export(model, PARAMS, IMAGES[:3], folder / "net.onnx"),
    "c": lambda folder: admm.export(model, PARAMS, IMAGES[:3], folder / "net.c"),
}


def precisions_of_products(work, folder):
    """Runs `work`, and returns the precision of each product in all programs that it lowered."""
    jax.clear_caches()
    jax.config.update("jax_dump_ir_to", str(folder / "programs"))
    try:
        work(folder)
    finally:
        jax.config.update("jax_dump_ir_to", "")
    found = []
    for program in (folder / "programs").glob("*.mlir"):
        for line in program.read_text().splitlines():
            if re.search(r"stablehlo\.(dot_general|convolution)", line):
                found.append((program.name, "HIGHEST" if "HIGHEST" in line else "lower"))
    return found


@pytest.mark.parametrize("name", WORK)
@pytest.mark.slow
def test_solvers_and_checks_multiply_at_the_highest_precision(name, tmp_path):
    found = precisions_of_products(WORK[name], tmp_path)
    assert found
    assert [program for program, precision in found if precision != "HIGHEST"] == []


def test_a_product_at_the_default_precision_is_noticed(tmp_path):
    found = precisions_of_products(lambda _: jax.jit(model)(PARAMS, IMAGES), tmp_path)
    assert {precision for _, precision in found} == {"lower"}
