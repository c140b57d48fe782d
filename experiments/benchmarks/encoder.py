"""An encoder of BERT's size in ONNX Runtime: from `admm.export`, and from PyTorch's exporter."""

import functools
import importlib.util
import tempfile
from pathlib import Path
from typing import Any

import flax.linen as nn
import jax
import numpy as np

import admm
from admm.jobs.errors import missing_extra
from experiments.benchmarks.timing import Rows, compare


class Encoder(nn.Module):
    """BERT base, without its pooler and its segments."""

    @nn.compact
    def __call__(self, input_ids: jax.Array, attention_mask: jax.Array) -> jax.Array:
        positions = jax.numpy.arange(input_ids.shape[1])
        x = nn.LayerNorm()(nn.Embed(30522, 768)(input_ids) + nn.Embed(512, 768)(positions))
        for _ in range(12):
            attention = nn.MultiHeadDotProductAttention(12)
            x = nn.LayerNorm()(x + attention(x, mask=attention_mask[:, None, None] > 0))
            x = nn.LayerNorm()(x + nn.Dense(768)(nn.gelu(nn.Dense(3072)(x), approximate=False)))
        return x


def measure() -> Rows:
    """Both have random weights, and a free batch and length."""
    if not all(map(importlib.util.find_spec, ("onnxscript", "torch", "transformers"))):
        raise missing_extra("It", "hub")
    from admm.recipes.hub import onnx_files

    ids = np.random.default_rng(0).integers(0, 30522, (8, 128))
    batch = {"input_ids": ids, "attention_mask": np.ones_like(ids)}
    predictors = {}
    with tempfile.TemporaryDirectory() as folder:
        for name, write in {"torch.onnx.export": _write_by_torch, "admm.export": _write}.items():
            path = Path(folder, f"{name}.onnx")
            write(batch, path)
            predictors[name] = onnx_files.predictor(path)

    rows: Rows = []
    for examples, tokens in ((1, 16), (1, 128), (8, 128)):
        inputs = {name: x[:examples, :tokens].copy() for name, x in batch.items()}
        tasks = {name: functools.partial(predict, inputs) for name, predict in predictors.items()}
        seconds = compare(tasks, repeats=9)
        times = {f"{name} ms": 1e3 * seconds[name] for name in tasks}
        ratio = seconds["admm.export"] / seconds["torch.onnx.export"]
        rows.append({"Batch": f"{examples} × {tokens} tokens", **times, "Ratio": ratio})
    return rows


def _write(batch: dict[str, Any], path: Path) -> None:
    model = Encoder()
    params = jax.jit(model.init)(jax.random.key(0), **batch)
    admm.export(model.apply, params, batch, path, shapes="batch, tokens")


def _write_by_torch(batch: dict[str, Any], path: Path) -> None:
    """Exports transformers' BERT as `experiments.hub` would."""
    import transformers

    from admm.recipes.hub import network, onnx_files

    bert = transformers.BertModel(transformers.BertConfig(), add_pooling_layer=False)
    onnx_files.write(network.Network(bert, list(batch), ["last_hidden_state"]), batch, path)
