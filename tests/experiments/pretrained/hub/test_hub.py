"""The command on tiny random models of each kind, against transformers, and on one real model."""

import json

import numpy as np
import onnx
import onnxruntime
import pytest
import torch
import transformers
from PIL import Image

import admm
from experiments import hub
from experiments.host.errors import UserError
from experiments.pretrained import methods
from experiments.pretrained.hub import files, run, tasks

WORDS = [f"w{i}" for i in range(40)]
SIZES = {
    "hidden_size": 16,
    "num_hidden_layers": 1,
    "num_attention_heads": 4,
    "intermediate_size": 64,
    "initializer_range": 0.3,
}
BERT = transformers.BertConfig(vocab_size=45, id2label={0: "Bad", 1: "Good"}, **SIZES)
SAMPLE = ["w1 w2 w3 w4 w5 w6 w7 w8 w9 w10 w11", "w7", "w3 w30"]


def saved(folder, kind, config):
    torch.manual_seed(0)
    kind(config).save_pretrained(folder)
    if hasattr(config, "vocab_size"):
        tokens = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", *WORDS]
        transformers.BertTokenizer(
            vocab={token: i for i, token in enumerate(tokens)}
        ).save_pretrained(folder)
    else:
        settings = {
            "image_processor_type": "ViTImageProcessor",
            "size": {"height": 16, "width": 16},
        }
        (folder / "preprocessor_config.json").write_text(json.dumps(settings))
    return folder


def embedder(folder, **pooling):
    saved(folder, transformers.BertModel, BERT)
    steps = {"": "Transformer", "1_Pooling": "Pooling", "2_Normalize": "Normalize"}
    (folder / "modules.json").write_text(
        json.dumps(
            [
                {"path": path, "type": f"sentence_transformers.models.{kind}"}
                for path, kind in steps.items()
            ]
        )
    )
    (folder / "1_Pooling").mkdir()
    (folder / "1_Pooling/config.json").write_text(json.dumps(pooling))
    return folder


@pytest.fixture
def command(tmp_path, own_cache, rng):
    texts = (" ".join(rng.choice(WORDS, rng.integers(3, 9))) for _ in range(300))
    rows = [f"{text},{rng.choice(['good', 'BAD'])}" for text in texts]
    (tmp_path / "text.csv").write_text("\n".join(["text,label", *rows]))

    def command(model, *flags):
        text = (
            [] if any("--images" in flag for flag in flags) else [f"--text={tmp_path / 'text.csv'}"]
        )
        return hub.main(
            [
                f"--model={model}",
                *text,
                f"--workdir={tmp_path / 'run'}",
                "--distill_steps=0",
                *flags,
            ]
        )

    return command


def in_onnx(folder, texts):
    inputs = transformers.AutoTokenizer.from_pretrained(folder)(
        texts, padding=True, return_tensors="np"
    )
    session = onnxruntime.InferenceSession(folder / "pruned.onnx")
    inputs = {port.name: inputs[port.name] for port in session.get_inputs()}
    return session.run(None, inputs)[0], {name: torch.from_numpy(x) for name, x in inputs.items()}


def test_a_classifier_resumes_after_a_kill_and_can_be_rebuilt(
    command, tmp_path, monkeypatch, capsys
):
    source = saved(tmp_path / "bert", transformers.BertForSequenceClassification, BERT)
    (tmp_path / "other.txt").write_text("\n".join(f"{a} w1 {a}" for a in WORDS))
    flags = "--distill_steps=40", "--int8", f"--eval_text={tmp_path / 'other.txt'}"
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(run, "_distilled", lambda *_: exec("raise KeyboardInterrupt"))
        command(source, *flags)
    monkeypatch.setattr(methods, "prune", lambda *_, **__: pytest.fail("It pruned again."))
    results, printed = command(source, *flags), capsys.readouterr().out
    assert "Resuming after the pruning" in printed and "Accuracy, 60 of text.csv" in printed
    assert list(results["scores"]) == ["text.csv", "other.txt"]
    scores, sizes = results["scores"]["text.csv"]["models"], results["models"]
    assert scores["dense"]["KL"] == 0 < scores["pruned"]["KL"] != scores["undistilled"]["KL"]
    assert (
        sizes["pruned"]["bytes"]
        == (tmp_path / "run/pruned.onnx").stat().st_size
        < sizes["dense"]["bytes"]
    )
    assert scores["undistilled"]["ms"] > 0 and "bytes" in sizes["undistilled"]

    found, inputs = in_onnx(tmp_path / "run", SAMPLE)
    dense = transformers.AutoModelForSequenceClassification.from_pretrained(source)
    rebuilt = admm.to_torch(dense, admm.load(tmp_path / "run/pruned.npz"), **inputs)
    assert list(inputs) == ["input_ids", "token_type_ids", "attention_mask"]
    assert rebuilt.num_parameters() == sizes["pruned"]["parameters"] < dense.num_parameters()
    np.testing.assert_allclose(found, rebuilt(**inputs).logits.detach(), atol=1e-4)
    assert command(source, *flags) == {"format_version": 1} | results
    with pytest.raises(UserError, match="holds another run"):
        command(source, "--keep=2:4")


def test_an_embedder_with_narrower_mlps_loads_in_stock_transformers(command, tmp_path):
    source = embedder(tmp_path / "bert", pooling_mode_mean_tokens=True, pooling_mode_cls_token=True)
    results = command(source, "--keep=*.intermediate.dense:channels:24", "--method=osscar")
    found, inputs = in_onnx(tmp_path / "run", SAMPLE)
    stock = transformers.AutoModel.from_pretrained(tmp_path / "run/pruned")
    states, mask = (
        stock(**inputs).last_hidden_state.detach().numpy(),
        inputs["attention_mask"].numpy(),
    )
    pooled = np.array([[*x[0], *x[own == 1].mean(0)] for x, own in zip(states, mask, strict=True)])
    np.testing.assert_allclose(found, pooled / np.linalg.norm(pooled, axis=1)[:, None], atol=1e-4)
    assert stock.config.intermediate_size == 24 and (tmp_path / "run/pruned/1_Pooling").is_dir()
    scores = results["scores"]["text.csv"]["models"]["pruned"]
    assert 0.8 < scores["cosine"] < 1 and 0.3 < scores["neighbours"] < 1


@pytest.mark.parametrize(
    ("mode", "weights"),
    [
        ("weightedmean", [1 / 3, 2 / 3, 0]),
        ("lasttoken", [0, 1, 0]),
        ("max", [0, 1, 0]),
        ("mean_sqrt_len_tokens", [0.5**0.5] * 2 + [0]),
    ],
)
def test_poolings(mode, weights):
    states, mask = torch.tensor([[[-5.0], [-3.0], [9.0]]]), torch.tensor([[[1.0], [1.0], [0.0]]])
    assert tasks._pooled(mode, states, mask).item() == pytest.approx(np.dot(weights, [-5, -3, 9]))


def test_a_language_model_at_two_of_four(command, tmp_path):
    config = transformers.GPT2Config(
        vocab_size=45,
        n_embd=16,
        n_layer=1,
        n_head=2,
        initializer_range=0.3,
        bos_token_id=2,
        eos_token_id=3,
    )
    results = command(
        saved(tmp_path / "gpt", transformers.GPT2LMHeadModel, config),
        "--keep=2:4",
        "--max_tokens=16",
        "--distill_steps=8",
    )
    found, inputs = in_onnx(tmp_path / "run", SAMPLE[:1])
    stock = transformers.AutoModelForCausalLM.from_pretrained(tmp_path / "run/pruned")
    np.testing.assert_allclose(found, stock(**inputs).logits.detach(), atol=1e-4)
    assert (stock.transformer.h[0].mlp.c_fc.weight.T.reshape(-1, 4) != 0).sum(1).eq(2).all()
    scores = results["scores"]["text.csv"]["models"]
    assert scores["pruned"]["perplexity"] > 30 and 0 < scores["pruned"]["KL"] < 0.5


def test_an_image_classifier_takes_labels_from_its_folders(command, tmp_path, rng):
    for number in range(30):
        (folder := tmp_path / "pictures" / ["Tabby", "dog"][number % 2]).mkdir(
            parents=True, exist_ok=True
        )
        Image.fromarray(rng.integers(0, 255, (20, 24, 3)[: 2 + (number > 3)], np.uint8)).save(
            folder / f"{number}.png"
        )
    config = transformers.ResNetConfig(
        embedding_size=16, hidden_sizes=[64], depths=[1], id2label={0: "tabby, cat", 1: "dog"}
    )
    source = saved(tmp_path / "resnet", transformers.ResNetForImageClassification, config)
    results = command(source, f"--images={tmp_path / 'pictures'}", "--keep=structured:70%")
    assert (
        results["models"]["pruned"]["parameters"] < 0.8 * results["models"]["dense"]["parameters"]
    )
    assert "accuracy" in results["scores"]["the images"]["models"]["pruned"]


def test_a_classifier_of_many_classes_is_distilled_towards_its_probabilities(
    command, tmp_path, monkeypatch
):
    config = transformers.BertConfig(vocab_size=45, num_labels=100, **SIZES)
    source = saved(tmp_path / "bert", transformers.BertForSequenceClassification, config)
    (tmp_path / "plain.txt").write_text("\n".join(f"{a} {b}" for a in WORDS for b in WORDS[:3]))

    def distill(apply, params, batches, teacher, *_, **__):
        inputs = next(batches)
        for roots in (teacher(*inputs), apply(params, *inputs)):
            np.testing.assert_allclose(np.square(roots).sum(-1), 1, atol=1e-5)
        raise KeyboardInterrupt

    monkeypatch.setattr(admm, "distill", distill)
    with pytest.raises(KeyboardInterrupt):
        command(
            source, f"--text={tmp_path / 'plain.txt'}", "--method=magnitude", "--distill_steps=1"
        )


def test_an_onnx_file_that_disagrees_is_not_written(command, tmp_path, monkeypatch):
    monkeypatch.setattr(files, "write_onnx", lambda *arguments: arguments[-1].touch())
    monkeypatch.setattr(files, "onnx_predictor", lambda _: lambda batch: np.zeros((3, 2)))
    with pytest.raises(UserError, match="differs from the JAX model"):
        command(
            saved(tmp_path / "bert", transformers.BertForSequenceClassification, BERT),
            "--method=magnitude",
        )
    assert not (tmp_path / "run/pruned.onnx").exists()


def test_onnx_runtime_does_not_fuse_a_norm_with_its_sum(tmp_path):
    source = saved(tmp_path / "bert", transformers.BertForSequenceClassification, BERT)
    model, ones = tasks.load(tasks.open_task(source)), np.ones((2, 5), np.int64)
    files.write_onnx(model, "logits", dict.fromkeys(model.names, ones), tmp_path / "model.onnx")
    options = onnxruntime.SessionOptions()
    options.optimized_model_filepath = str(tmp_path / "optimized.onnx")
    onnxruntime.InferenceSession(tmp_path / "model.onnx", options)
    kinds = [node.op_type for node in onnx.load(tmp_path / "optimized.onnx").graph.node]
    assert kinds.count("LayerNormalization") == 3


def test_bad_input_is_refused_before_any_work(command, tmp_path):
    source = saved(tmp_path / "bert", transformers.BertForSequenceClassification, BERT)
    masked = saved(tmp_path / "masked", transformers.BertForMaskedLM, BERT)
    custom = saved(tmp_path / "custom", transformers.BertModel, BERT)
    (custom / "config.json").write_text(
        json.dumps({"model_type": "own", "auto_map": {"AutoConfig": "code.Config"}})
    )
    (custom / "code.py").write_text("raise SystemExit")
    pickled = saved(tmp_path / "pickled", transformers.BertModel, BERT)
    (pickled / "model.safetensors").rename(pickled / "pytorch_model.bin")
    headless = saved(tmp_path / "headless", transformers.BertModel, BERT)
    (headless / "config.json").write_bytes((source / "config.json").read_bytes())
    for model, flag, message in [
        (source, "--keep=structured:1%", "lowest budget"),
        (source, "--keep=*.fc:channels:8", "fc"),
        (source, "--method=wanda", "single weights"),
        (source, "--label_column=stars", "has no 'stars'"),
        (source, f"--images={tmp_path}", "needs --text"),
        (masked, "--seed=0", "BertForMaskedLM"),
        (custom, "--seed=0", "code of its own"),
        (pickled, "--seed=0", "Pickled"),
        (headless, "--seed=0", "lacks classifier"),
        (embedder(tmp_path / "odd", pooling_mode="median"), "--seed=0", "median"),
    ]:
        with pytest.raises(UserError, match=message):
            command(model, flag)
    assert not (tmp_path / "run").exists()


def test_the_smallest_real_model_keeps_its_embeddings(tmp_path, own_cache):
    small = [
        "--calibration_tokens=2000",
        "--scored_examples=40",
        "--max_tokens=16",
        "--distill_steps=0",
    ]
    flags = ["--text=rotten_tomatoes", "--keep=heads:8", f"--workdir={tmp_path}", *small]
    results = hub.main(["--model=sentence-transformers/all-MiniLM-L6-v2", *flags])
    assert results["scores"]["rotten_tomatoes"]["models"]["pruned"]["cosine"] > 0.93
    (cat, kitten, tax), _ = in_onnx(
        tmp_path, ["A cat sleeps.", "The kitten is asleep.", "Taxes rose."]
    )
    assert cat @ kitten > 0.5 > cat @ tax
