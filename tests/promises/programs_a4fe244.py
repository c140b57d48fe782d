"""Programs written against commit a4fe244. They stay as they are: `stored_a4fe244/` is their work.

`python programs_a4fe244.py FOLDER`, with that release on the path, writes its files. All models are
tiny and random. Only the ONNX files are altered afterwards: they lose the exporter's stack traces.
"""

import contextlib
import io
import json
import os
import re
import runpy
import shutil
import sys
import tempfile
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import admm
from admm import extend

COMMANDS = (
    "benchmark emulate evaluate export hub lenet300 lenet5 llama publish resnet20 resnet20_thin "
    "search sweep"
).split()
RUNS = {
    "classifier": "hub --model=hub/classifier --text=hub/text.csv --eval_text=hub/other.txt "
    "--calibration_tokens=600 --distill_steps=5 --int8",
    "embedder": "hub --model=hub/embedder --text=hub/text.csv --calibration_tokens=600 "
    "--distill_steps=0 --keep=*.intermediate.dense:channels:8",
    "narrow": "llama --weights=llama/model --text=llama/text.txt --eval_text=llama/other.txt "
    "--window=32 --calibration_tokens=300 --scored_tokens=128 --keep=*/up:channels:32",
}
WORDS = [f"w{number}" for number in range(40)]


def own_solver():
    """The example of docs/architecture.md."""

    def by_input_norm(hessian, dense, quotas, damping):
        norms = jnp.sqrt(jnp.diagonal(hessian[0]))
        scores = {name: w * norms.reshape(*w.shape[:2], 1) for name, w in dense.items()}
        return admm.apply_masks(dense, extend.masks_for(scores, quotas))

    x = jax.random.normal(jax.random.key(0), (256, 4)) * jnp.array([1, 9, 1, 1])
    return extend.prune_layerwise(lambda w, x: x @ w, jnp.ones((4, 1)), [x], 1, by_input_norm)


def command(name, *flags):
    """Runs `python -m experiments.NAME`, and returns its exit code."""
    sys.argv[1:] = flags
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* found in sys.modules")
        try:
            runpy.run_module(f"experiments.{name}", run_name="__main__")
        except SystemExit as stop:
            return stop.code


def run(name, *flags):
    return command(*RUNS[name].split(), *flags)


def flags_of(name):
    """Returns each flag that --help lists, with its choices if it has any."""
    with contextlib.redirect_stdout(io.TextIOWrapper(io.BytesIO(), "utf-8")) as printed:
        assert command(name, "--help") == 0
    printed.seek(0)
    found = re.findall(r"^  --(\w+)\n +(?:<([^>]*)>)?", printed.read(), re.MULTILINE)
    return {flag: re.findall(r"[\w.-]+", choices) for flag, choices in found}


def copy_llama():
    """The language model and its text are those that the release before this one pruned."""
    shutil.copytree(Path(__file__).parent / "stored_f336371/llama", "llama")
    lines = Path("llama/text.txt").read_text("utf-8").splitlines()
    Path("llama/other.txt").write_text("\n".join(reversed(lines)), "utf-8")


def write_hub_inputs():
    import torch
    import transformers

    config = transformers.BertConfig(
        vocab_size=45,
        hidden_size=16,
        num_hidden_layers=1,
        num_attention_heads=4,
        intermediate_size=32,
        max_position_embeddings=16,
        initializer_range=0.3,
        id2label={0: "bad", 1: "good"},
    )
    tokens = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", *WORDS]
    tokenizer = transformers.BertTokenizer(vocab={token: i for i, token in enumerate(tokens)})
    torch.manual_seed(0)
    transformers.BertForSequenceClassification(config).save_pretrained("hub/classifier")
    transformers.BertModel(config).save_pretrained("hub/embedder")
    tokenizer.save_pretrained("hub/classifier")
    tokenizer.save_pretrained("hub/embedder")

    steps = {"": "Transformer", "1_Pooling": "Pooling", "2_Normalize": "Normalize"}
    modules = [
        {"idx": i, "name": str(i), "path": path, "type": f"sentence_transformers.models.{kind}"}
        for i, (path, kind) in enumerate(steps.items())
    ]
    pooling = {"word_embedding_dimension": 16, "pooling_mode_mean_tokens": True}
    Path("hub/embedder/modules.json").write_text(json.dumps(modules))
    Path("hub/embedder/1_Pooling").mkdir()
    Path("hub/embedder/1_Pooling/config.json").write_text(json.dumps(pooling))

    rng = np.random.default_rng(0)
    texts = [" ".join(rng.choice(WORDS, rng.integers(3, 7))) for _ in range(240)]
    rows = [f"{text},{rng.choice(['good', 'bad'])}" for text in texts[:200]]
    Path("hub/text.csv").write_text("\n".join(["text,label", *rows]) + "\n")
    Path("hub/other.txt").write_text("\n".join(texts[200:]) + "\n")


def remove_stack_traces(path):
    import onnx

    model = onnx.load(path)
    for node in model.graph.node:
        del node.metadata_props[:]
    onnx.save(model, path)


def write_all():
    flags = {name: flags_of(name) for name in COMMANDS}
    lines = [f" {json.dumps(name)}: {json.dumps(found)}" for name, found in flags.items()]
    Path("flags.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    write_hub_inputs()
    copy_llama()

    just_pruned = []

    def copy_after_pruning(event, arguments):
        """Keeps what a kill would leave, at the first step after the pruning is saved."""
        if just_pruned:
            workdir = just_pruned.pop()
            shutil.copytree(workdir, Path("stopped", workdir.name))
        elif event == "os.rename" and Path(arguments[1]).name == "pruning":
            just_pruned.append(Path(arguments[1]).parent.parent)

    sys.addaudithook(copy_after_pruning)
    Path("finished").mkdir()
    for name in RUNS:
        assert run(name) == 0
        [workdir] = Path("runs").iterdir()
        workdir.rename(Path("finished", name))
    Path("stopped").replace("runs")

    shutil.rmtree("llama")
    for path in list(Path().rglob(".lock")):
        path.unlink()
    for path in Path().rglob("*.onnx"):
        remove_stack_traces(path)


if __name__ == "__main__":
    os.chdir(sys.argv[1])
    with tempfile.TemporaryDirectory() as cache:
        os.environ["ADMM_CACHE_DIR"] = cache
        write_all()
