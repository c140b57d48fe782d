"""Run on four devices by test_meshes.py: each public function, against itself on one device."""

import contextlib
import functools
import pathlib
import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import admm

rng, folder = np.random.default_rng(0), pathlib.Path(sys.argv[1])
SPECS = {"a": P(None, "model"), "bias": P("model"), "b": P("model", None), "c": P()}
SHAPES = {"a": (8, 16), "bias": (16,), "b": (16, 8), "c": (8, 4)}
PARAMS = {name: jnp.float32(rng.normal(0, 0.4, shape)) for name, shape in SHAPES.items()}
X = jnp.float32(rng.normal(size=(64, 3, 8)))


def apply(p, x):
    hidden = jax.nn.relu(x @ p["a"] + p["bias"])
    if jax.typeof(p["b"]).sharding.spec[0]:  # A sum over an explicit axis must say where it goes.
        x = jnp.matmul(hidden, p["b"], out_sharding=P(*jax.typeof(x).sharding.spec))
    else:
        x = hidden @ p["b"]
    return jax.lax.scan(lambda x, _: (jnp.tanh(x), None), x, length=3)[0].mean(1) @ p["c"]


def trained(tx, p, steps):
    state, update = tx.init(p), jax.jit(tx.update)
    for _ in range(steps):
        updates, state = update(jax.tree.map(jnp.sin, p), state, p)
        p = optax.apply_updates(p, updates)
    return p, state


def pruned(p, x, keep):
    options = {"layers": admm.trace(apply, p, x), "exclude": "c"}
    p, state = trained(admm.prune(optax.sgd(0.01), keep, 0.1, 2, 2, **options), p, 5)
    assert admm.status(state).phase == "retrain"
    return p


def single_steps(p, x):
    dual = admm.set_rho(admm.init_dual(p, 0.5, 0.1), 0.2)
    dual, residuals = admm.update_dual(dual, p, 0.5)
    assert not admm.converged(residuals, 1e-9)
    tx = optax.chain(admm.w_step(optax.sgd(0.1), dual, {}), admm.hold_zeros(admm.masks(p, 0.5)))
    return trained(tx, p, 1)[0]


def stored(p, x, name):
    admm.save(folder / name, p)
    return admm.load(folder / name, like=p)


def exported(p, x):
    def plain(p, x):
        return jax.nn.relu(x @ p["a"] + p["bias"])

    texts = []
    for name in ("net.c", "net.onnx"):
        admm.export(plain, p, x, folder / name)
        texts.append(np.frombuffer((folder / name).read_bytes(), np.uint8))
    return texts


def summary(p, x):
    return admm.summary(admm.project(p, 0.5), layers=admm.trace(apply, p, x)).total


def shrunk(p, x):
    sparse = admm.project(p, admm.Structured(0.7, 2), admm.trace(apply, p, x))
    small_apply, small = admm.shrink(apply, sparse, x, report=None)
    return list(small.values()), jax.jit(small_apply)(small, x)


def distilled(p, x):
    teacher = functools.partial(apply, p)
    return admm.distill(apply, admm.project(p, 0.5), [x], teacher, 8, held_out=[x], report=None)


def on_a_grid(p, x):
    grids = {"b": admm.Int(4, inputs=True)}
    return admm.quantize_pretrained(apply, p, [x], grids, damping=0.1, report=None).params


BUDGETS = [0.5, admm.NM(2, 4), admm.Blocks((2, 2), 0.5), admm.Channels(0.5), admm.MACs(0.5)]
WAYS = {
    **{f"prune {keep}": lambda p, x, keep=keep: pruned(p, x, keep) for keep in BUDGETS},
    "project": lambda p, x: admm.project(p, admm.Channels(0.5), admm.trace(apply, p, x), "c"),
    "single steps": single_steps,
    "quantize": lambda p, x: trained(admm.quantize(optax.sgd(0.01), 3, 32), p, 32)[0],
    "equalize": lambda p, x: admm.equalize(p, admm.trace(apply, p, x)),
    "prune_pretrained": lambda p, x: admm.prune_pretrained(apply, p, [x], 0.5, report=None),
    "structured": lambda p, x: admm.prune_pretrained(
        apply, p, [x], admm.Structured(0.7, 2), report=None
    ),
    "quantize_pretrained": on_a_grid,
    "shrink": shrunk,
    "distill": distilled,
    "npz": lambda p, x: stored(p, x, "w.npz"),
    "packed": lambda p, x: stored(p, x, "w.packed"),
    "summary": summary,
    "export": exported,
}


def check(name, kind, expected):
    mesh = jax.make_mesh((2, 2), ("data", "model"), (kind,) * 2)
    params = {i: jax.device_put(PARAMS[i], NamedSharding(mesh, SPECS[i])) for i in SPECS}
    x = jax.device_put(X, NamedSharding(mesh, P("data")))
    with jax.set_mesh(mesh) if kind == AxisType.Explicit else contextlib.nullcontext():
        found = WAYS[name](params, x)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-4), found, expected)
    for i in params if isinstance(found, dict) else ():
        assert found[i].sharding.is_equivalent_to(params[i].sharding, params[i].ndim), i


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    failures = []
    for name, way in WAYS.items():
        on_one_device = way(PARAMS, X)
        for kind in (AxisType.Auto, AxisType.Explicit):
            try:
                check(name, kind, on_one_device)
            except Exception as error:
                failures.append(f"{name}, {kind}: {error!r}"[:600])
    print("\n".join(failures) or "checked")
