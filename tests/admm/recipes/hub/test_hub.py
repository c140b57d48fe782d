"""The command on tiny random models, against transformers, and on one real model."""

import gc
import hashlib
import logging

import numpy as np
import onnx
import onnxruntime
import pytest
import scipy.stats
import sentence_transformers
import torch
import transformers
from PIL import Image
from sentence_transformers.base.modules import Dense, Normalize
from sentence_transformers.sentence_transformer.modules import Pooling

import admm
from admm.jobs.errors import UserError
from admm.recipes import methods
from admm.recipes.hub import candidates, compress, job, run
from admm.recipes.hub.models import loading, network
from admm.recipes.hub.models.examples import Example, Rows
from admm.recipes.hub.settings import HubRequest
from experiments import hub
from tests.admm.recipes.hub import process_settings, tiny

pytestmark = pytest.mark.slow

SAMPLE = ["w1 w2 w3 w4 w5 w6 w7 w8 w9 w10 w11", "w7", "w3 w30"]
HALF = "structured:50%"
_EXPORTED = {}


@pytest.fixture(autouse=True)
def exports(monkeypatch):
    """Lists the modules that are exported. Tests that export the same one share its file."""
    write, modules = network.write_onnx, []

    def write_once(module, batch, path):
        modules.append(module)
        digest = hashlib.sha256(repr((module, module.input_names)).encode())
        for weight in [*module.parameters(), *module.buffers()]:
            digest.update(weight.detach().numpy().tobytes())
        if digest.digest() not in _EXPORTED:
            write(module, batch, path)
            _EXPORTED[digest.digest()] = path.read_bytes()
        path.write_bytes(_EXPORTED[digest.digest()])

    monkeypatch.setattr(network, "write_onnx", write_once)
    return modules


@pytest.fixture
def command(tmp_path, own_cache):
    text = f"--text={tiny.write_texts(tmp_path / 'text.csv')}"

    def command(model, *flags):
        inputs = [] if any("--images" in flag for flag in flags) else [text]
        common = f"--workdir={tmp_path / 'run'}", "--distill_steps=0", "--max_tokens=16"
        return hub.main([f"--model={model}", *inputs, *common, f"--keep={HALF}", *flags])

    return command


def in_onnx(folder, texts, file="model/onnx/model.onnx"):
    tokenizer = transformers.AutoTokenizer.from_pretrained(folder / "model")
    inputs = tokenizer(texts, padding=True, return_tensors="np")
    session = onnxruntime.InferenceSession(folder / file)
    inputs = {port.name: inputs[port.name] for port in session.get_inputs()}
    *_, output = session.run(None, inputs)
    return output, {name: torch.from_numpy(x) for name, x in inputs.items()}


def listed(folder):
    return {path.name for path in folder.glob("[!.]*")} - {"results.json", "settings.json"}


def test_a_classifier_resumes_after_a_kill_and_can_be_rebuilt(
    command, tmp_path, monkeypatch, capsys
):
    source = tiny.bert(tmp_path / "bert", id2label={0: "Bad", 1: "Good"})
    tiny.write_texts(tmp_path / "text.csv", count=600)
    (tmp_path / "other.txt").write_text("\n".join(f"{word} w1 {word}" for word in tiny.WORDS))
    # Magnitude refits nothing, which leaves distillation much to gain. Over 100 steps always run.
    flags = "--method=magnitude", "--distill_steps=101", "--distill_rate=1", "--int8"
    flags += (f"--eval_text={tmp_path / 'other.txt'}",)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(candidates, "distill", lambda *_: exec("raise KeyboardInterrupt"))
        command(source, *flags)
    monkeypatch.setattr(methods, "prune", lambda *_, **__: pytest.fail("It pruned again."))
    # The workdir has the settings, so the inputs are enough.
    inputs = [f"--model={source}", f"--text={tmp_path / 'text.csv'}", flags[-1]]
    results, printed = hub.main([f"--workdir={tmp_path / 'run'}", *inputs]), capsys.readouterr().out
    assert "Resuming after the pruning" in printed and "Accuracy, 120 of text.csv" in printed
    assert list(results["scores"]) == ["text.csv", "other.txt"]
    scores, sizes = results["scores"]["text.csv"]["models"], results["models"]
    assert scores["dense"]["KL"] == 0 < scores["pruned"]["KL"] < 0.7 * scores["undistilled"]["KL"]
    folder = tmp_path / "run"
    assert sizes["pruned"]["bytes"] == (folder / "pruned.onnx").stat().st_size
    assert sizes["pruned"]["bytes"] < sizes["dense"]["bytes"]
    assert sizes["pruned, int8"]["bytes"] == (folder / "model/onnx/model.onnx").stat().st_size
    assert listed(folder) == {"model", "pruned.npz", "pruned.onnx", "pruning.safetensors"}

    found, inputs = in_onnx(folder, SAMPLE, "pruned.onnx")
    dense = transformers.AutoModelForSequenceClassification.from_pretrained(source)
    with pytest.warns(UserWarning, match="The configuration of"):
        rebuilt = admm.to_torch(dense, admm.load(folder / "pruned.npz"), **inputs)
    assert not (folder / "pruned").exists()
    assert list(inputs) == ["input_ids", "token_type_ids", "attention_mask"]
    assert rebuilt.num_parameters() == sizes["pruned"]["parameters"] < dense.num_parameters()
    np.testing.assert_allclose(found, rebuilt(**inputs).logits.detach(), atol=1e-4)
    assert command(source, *flags) == {"format_version": 1} | results
    assert hub.main([f"--workdir={folder}"]) == {"format_version": 1} | results
    with pytest.raises(UserError, match="holds another run"):
        command(source, "--keep=2:4")


def test_int8_alone_exports_once_and_does_not_depend_on_the_batch(
    command, tmp_path, monkeypatch, exports
):
    monkeypatch.setattr(methods, "prune", lambda *_, **__: pytest.fail("It pruned."))
    monkeypatch.setattr(admm, "distill", lambda *_, **__: pytest.fail("It distilled."))
    flags = "--keep=100%", "--int8", "--distill_steps=5", f"--output={tmp_path / 'served'}"
    source = tiny.bert(tmp_path / "bert")
    plan = command(source, *flags, "--dry_run")["plan"]
    assert "text classifier" in plan and "Work: quantize to int8, export" in plan
    assert not (tmp_path / "run").exists() and not (tmp_path / "served").exists()
    results = command(source, *flags)
    scores = results["scores"]["text.csv"]["models"]
    assert len(exports) == 1 and results["int8"] == "admm"
    assert list(scores) == ["dense", "dense, int8", "pruned, int8"]
    assert 0 < scores["pruned, int8"]["KL"] < 0.01
    folder = tmp_path / "run"
    assert "was quantized to 8-bit integers by" in (folder / "model/README.md").read_text()
    assert listed(folder) == {"model"}

    tokenizer = transformers.AutoTokenizer.from_pretrained(tmp_path / "served")
    predict = network.onnx_predictor(tmp_path / "served/onnx/model.onnx")
    [together] = predict(tokenizer(SAMPLE, padding=True, return_tensors="np"))
    alone = [predict(tokenizer([text], return_tensors="np"))[0][0] for text in SAMPLE]
    np.testing.assert_allclose(alone, together, atol=1e-5)

    stored = onnx.load(folder / "model/onnx/model.onnx").graph.initializer
    codes = [x for x in map(onnx.numpy_helper.to_array, stored) if x.dtype == "i1" and x.ndim == 2]
    zeros = sum(np.sum(x == 0) for x in codes)
    counts = results["models"]
    # Only the padding's row of 16 was zero before.
    assert counts["dense"]["nonzero"] - counts["pruned, int8"]["nonzero"] == zeros - 16 > 0


def test_a_distillation_that_gains_nothing_is_not_scored_twice(
    command, tmp_path, monkeypatch, exports
):
    monkeypatch.setattr(admm, "distill", lambda apply, params, *_, **__: params)
    keep = "--keep=*.intermediate.dense:channels:24,*.query:2:4"  # Both kinds of budget.
    results = command(tiny.bert(tmp_path / "bert"), keep, "--distill_steps=5")
    scores = results["scores"]["text.csv"]["models"]
    assert len(exports) == 2 and not results["distilled"]
    assert list(scores) == ["dense", "pruned"]
    layer = transformers.BertModel.from_pretrained(tmp_path / "run/pruned").encoder.layer[0]
    assert layer.intermediate.dense.out_features == 24
    assert (layer.attention.self.query.weight.reshape(-1, 4) != 0).sum(1).eq(2).all()
    served = onnx.load(tmp_path / "run/model/onnx/model.onnx")
    operators = [node.op_type for node in served.graph.node]
    assert "IsNaN" not in operators
    assert operators.count("Reshape") == 4 * operators.count("Softmax")  # None is for the keys.

    # The weights are the pruning, so they are kept once, and another run can reuse them.
    assert listed(tmp_path / "run") == {"model", "pruned", "pruned.npz"}
    monkeypatch.setattr(methods, "prune", lambda *_, **__: pytest.fail("It pruned again."))
    paths = f"--reuse={tmp_path / 'run'}", f"--workdir={tmp_path / 'again'}"
    again = command(tmp_path / "bert", keep, *paths)["scores"]["text.csv"]["models"]
    assert again["pruned"]["KL"] == scores["pruned"]["KL"]


def test_an_embedder_gives_what_its_own_modules_give(tmp_path, own_cache):
    """It has a token-wise Dense, a residual one, left padding, and a prompt that is left out."""
    torch.manual_seed(0)
    modules = [
        Dense(16, 16, module_input_name="token_embeddings"),
        Pooling(16, ("cls", "max", "mean", "lasttoken"), include_prompt=False),
        Dense(64, 8, use_residual=True),
        Normalize(),
    ]
    settings = {"prompts": {"plain": "w5 w6 "}, "default_prompt_name": "plain"}
    source = tiny.with_modules(tmp_path / "bert", modules, settings, padding_side="left")
    paths = {"text": tiny.write_texts(tmp_path / "text.csv"), "workdir": tmp_path / "run"}
    budget = {"keep": "*.intermediate.dense:channels:24", "method": "osscar", "int8": True}
    logging.getLogger("sentence_transformers").setLevel(logging.NOTSET)  # The script changes it.
    gc.unfreeze()  # The count of what an earlier command has frozen falls as those objects die.
    before = process_settings.of_python() | process_settings.of_libraries()
    results = compress(source, **paths, **budget, distill_steps=0, max_tokens=16)
    assert process_settings.of_python() | process_settings.of_libraries() == before

    stock = sentence_transformers.SentenceTransformer(str(tmp_path / "run/pruned"))
    assert stock[0].model.config.intermediate_size == 24
    features = stock.preprocess(SAMPLE, prompt="w5 w6 ")
    batch = {name: x.numpy() for name, x in features.items() if torch.is_tensor(x)}
    batch["pooling_mask"] = np.int64(batch["attention_mask"].cumsum(1) > 3)
    [found] = network.onnx_predictor(tmp_path / "run/pruned.onnx")(batch)
    np.testing.assert_allclose(found, stock.encode(SAMPLE), atol=1e-4)
    served = onnxruntime.InferenceSession(tmp_path / "run/model/onnx/model.onnx")
    del batch["pooling_mask"]
    [states] = served.run(["last_hidden_state"], batch)
    expected = stock(features)["token_embeddings"]  # After the first Dense.
    in_int8 = stock[1]({"token_embeddings": torch.from_numpy(states)})["token_embeddings"]
    assert 0 < (in_int8 - expected).norm() < 0.2 * expected.norm()
    for path in (tmp_path / "bert").glob("[0-9]_*/*"):
        assert (tmp_path / "run/model" / path.relative_to(source)).read_bytes() == path.read_bytes()
    scores = results["scores"]["text.csv"]["models"]["pruned"]
    assert 0.8 < scores["cosine"] < 1 and 0.5 < scores["agreement"] < 1


def test_a_cross_encoder_of_modules_is_checked_against_predict(tmp_path, monkeypatch):
    modules = [
        Pooling(16, "cls"),
        Dense(16, 1, activation_function=None, module_output_name="scores"),
    ]
    source = tiny.with_modules(tmp_path / "bert", modules, {"model_type": "CrossEncoder"})
    pairs = str(tiny.write_pairs(tmp_path / "pairs.csv"))
    (tmp_path / "run/checkpoints").mkdir(parents=True)
    flags = {"text": pairs, "text_column": "query,passage", "workdir": str(tmp_path / "run")}
    read = job.read(HubRequest(keep=HALF, model=str(source), max_tokens=16, **flags))
    assert read.task.name == "reranker"
    candidates.check(read)

    # A fault in our reading of the model, which all of our own forms of it would share.
    def without_types(*arguments):
        return [{"input_ids": row["input_ids"]} for row in tokenize(*arguments)]

    tokenize = loading.library_tokens
    monkeypatch.setattr(loading, "library_tokens", without_types)
    monkeypatch.setattr(
        candidates, "_export_onnx", lambda *_: tmp_path / "run/checkpoints/dense.onnx"
    )
    read = job.read(HubRequest(keep=HALF, model=str(source), max_tokens=16, **flags))
    with pytest.raises(UserError, match="bert gives other outputs in its own library"):
        candidates.check(read)


@pytest.mark.parametrize(
    ("problem_type", "task"),
    [("multi_label_classification", "multi-label classifier"), ("regression", "regression model")],
)
def test_other_heads_get_pairs_as_their_pipeline_does(tmp_path, problem_type, task):
    source = tiny.bert(tmp_path / "bert", num_labels=3, problem_type=problem_type)
    flags = {"text": str(tiny.write_pairs(tmp_path / "a.csv")), "text_column": "query,passage"}
    read = job.read(HubRequest(keep=HALF, model=str(source), max_tokens=12, **flags))
    assert read.task.name == task
    rows = read.batches[0]
    [logits] = network.predict(read.model.network, read.encode(rows))
    for example, row in zip(rows.examples, logits, strict=True):
        found, expected = read.task.compare_with_library(read.model, example, [row])
        np.testing.assert_allclose(found, expected, atol=1e-5)


def test_a_language_model_at_two_of_four(command, tmp_path):
    sizes = {"vocab_size": len(tiny.TOKENS), "n_embd": 16, "n_layer": 1, "n_head": 2}
    config = transformers.GPT2Config(**sizes, initializer_range=0.3, bos_token_id=2, eos_token_id=3)
    source = tiny.saved(tmp_path / "gpt", transformers.GPT2LMHeadModel, config)
    results = command(source, "--keep=2:4", "--distill_steps=8")
    found, inputs = in_onnx(tmp_path / "run", SAMPLE[:1])
    stock = transformers.AutoModelForCausalLM.from_pretrained(tmp_path / "run/pruned")
    np.testing.assert_allclose(found, stock(**inputs).logits.detach(), atol=1e-4)
    assert (stock.transformer.h[0].mlp.c_fc.weight.T.reshape(-1, 4) != 0).sum(1).eq(2).all()
    scores = results["scores"]["text.csv"]["models"]
    assert scores["pruned"]["perplexity"] > 30 and 0 < scores["pruned"]["KL"] < 0.5


def test_an_image_classifier_takes_labels_from_its_folders(command, tmp_path, rng):
    for number in range(30):
        folder = tmp_path / "pictures" / ["Tabby", "dog"][number % 2]
        folder.mkdir(parents=True, exist_ok=True)
        shape = (20, 24, 3) if number > 3 else (20, 24)
        Image.fromarray(rng.integers(0, 255, shape, np.uint8)).save(folder / f"{number}.png")
    config = transformers.ResNetConfig(
        embedding_size=16, hidden_sizes=[64], depths=[1], id2label={0: "tabby, cat", 1: "dog"}
    )
    source = tiny.saved(tmp_path / "resnet", transformers.ResNetForImageClassification, config)
    images = f"--images={tmp_path / 'pictures'}"
    results = command(source, images, "--keep=structured:70%", "--int8")
    scores = results["scores"]["the images"]["models"]
    assert scores["pruned, int8"]["KL"] == pytest.approx(scores["pruned"]["KL"], abs=0.01)
    counts = results["models"]
    assert counts["pruned"]["parameters"] < 0.8 * counts["dense"]["parameters"]
    assert "accuracy" in results["scores"]["the images"]["models"]["pruned"]


def test_a_classifier_is_distilled_by_the_divergence_of_its_probabilities(tmp_path, monkeypatch):
    source = str(tiny.bert(tmp_path / "bert", num_labels=3))
    text = str(tiny.write_texts(tmp_path / "text.csv"))
    read = job.read(
        HubRequest(keep=HALF, model=source, text=text, max_tokens=16, distill_steps=101)
    )
    options = {}
    monkeypatch.setattr(admm, "distill", lambda _, params, *__, **given: options.update(given))
    candidates.distill(read, network.in_jax(read.model.network)[1])

    pruned, dense = np.random.default_rng(0).dirichlet(np.ones(3), (2, 5))
    batch_size = np.mean([len(rows.examples) for rows in read.batches])
    expected = scipy.stats.entropy(dense, pruned, axis=1).sum() / batch_size
    assert options["loss"](np.log(pruned) + 1, np.log(dense)) == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize(
    ("steps", "sign", "is_trained"), [(100, 1, False), (101, 1, True), (100, -1, True)]
)
def test_a_model_that_agrees_already_gets_no_short_distillation(
    tmp_path, monkeypatch, steps, sign, is_trained
):
    text = str(tiny.write_texts(tmp_path / "text.csv"))
    source = str(tiny.bert(tmp_path / "bert"))
    read = job.read(
        HubRequest(keep=HALF, model=source, text=text, max_tokens=16, distill_steps=steps)
    )
    validation = read.validation * 20  # Enough to rule out chance.
    read = read._replace(validation=validation, folder=tmp_path)
    (tmp_path / "checkpoints").mkdir()
    params = network.in_jax(read.model.network)[1]
    params |= {name: sign * params[name] for name in ("classifier.weight", "classifier.bias")}
    monkeypatch.setattr(admm, "distill", lambda apply, params, *_, **__: dict(params))
    assert bool(candidates.distill(read, params)) == is_trained


@pytest.mark.parametrize(("tokens", "expected"), [(1, [3]), (10**6, [3, 0, 1, 4])])
def test_for_int8_the_longest_batch_is_fitted_and_another_is_held_out(
    monkeypatch, tokens, expected
):
    batches = []
    for number, length in enumerate([4, 4, 8, 16, 4, 4]):
        batches.append(Rows([Example(number)] * (16 // length), length))
    monkeypatch.setattr(
        job.HubJob, "arguments", lambda _, chosen: [r.examples[0].content for r in chosen]
    )
    blank = job.HubJob._make([None] * len(job.HubJob._fields))
    read = blank._replace(request=HubRequest(calibration_tokens=tokens), batches=batches)
    assert candidates.calibrate_int8(read) == (expected, [5])
    assert candidates.calibrate_int8(read._replace(batches=batches[:1])) == ([0], [])


def test_an_onnx_file_that_disagrees_is_not_written(command, tmp_path, monkeypatch):
    monkeypatch.setattr(network, "write_onnx", lambda *arguments: arguments[-1].touch())
    monkeypatch.setattr(network, "onnx_predictor", lambda _: lambda batch: [np.zeros((3, 2))])
    (tmp_path / "run/checkpoints").mkdir(parents=True)
    source = tiny.bert(tmp_path / "bert")
    flags = {"text": str(tmp_path / "text.csv"), "workdir": str(tmp_path / "run")}
    read = job.read(HubRequest(keep=HALF, model=str(source), **flags))
    (tmp_path / "run/checkpoints/dense.onnx").touch()
    pruned = run.StageResult(network.in_jax(read.model.network)[1], {})
    with pytest.raises(UserError, match="other outputs in ONNX than in PyTorch"):
        run.export(read, pruned, None)
    assert not (tmp_path / "run/model").exists()


def test_a_model_that_the_device_cannot_hold_is_refused(command, tmp_path, monkeypatch):
    monkeypatch.setattr(job.memory, "available_on_device", lambda: 1000)
    with pytest.raises(UserError, match="needs .* GB"):
        command(tiny.bert(tmp_path / "bert"))


def test_a_users_model_in_the_workdir_stays(command, tmp_path):
    (tmp_path / "run").mkdir()
    (tmp_path / "run/model").write_text("mine")
    with pytest.raises(UserError, match="model, which this run did not write"):
        command(tiny.bert(tmp_path / "bert"))
    assert [path.read_text() for path in (tmp_path / "run").iterdir()] == ["mine"]


def test_the_smallest_real_model_keeps_its_embeddings(tmp_path, own_cache):
    small = "--calibration_tokens=2000 --scored_examples=40 --max_tokens=16 --distill_steps=0"
    flags = ["--text=rotten_tomatoes", "--keep=heads:8", f"--workdir={tmp_path}", *small.split()]
    results = hub.main(["--model=sentence-transformers/all-MiniLM-L6-v2", *flags])
    assert results["scores"]["rotten_tomatoes"]["models"]["pruned"]["cosine"] > 0.93
    (cat, kitten, tax), _ = in_onnx(
        tmp_path, ["A cat sleeps.", "The kitten is asleep.", "Taxes rose."]
    )
    assert cat @ kitten > 0.5 > cat @ tax

    # ONNX Runtime would fuse a norm with the Add before it, into a slower kernel.
    options = onnxruntime.SessionOptions()
    options.optimized_model_filepath = str(tmp_path / "optimized.onnx")
    onnxruntime.InferenceSession(tmp_path / "model/onnx/model.onnx", options)
    kinds = [node.op_type for node in onnx.load(tmp_path / "optimized.onnx").graph.node]
    assert kinds.count("LayerNormalization") == 13


def test_int8_serves_the_tokens_that_the_pooling_ignores_and_honours_exclude(command, tmp_path):
    source = tiny.with_modules(tmp_path / "bert", [Pooling(16, "cls")])
    command(source, "--keep=100%", "--int8", "--exclude=*.query")
    stock = sentence_transformers.SentenceTransformer(str(source))
    features = stock.preprocess(tiny.sentences(50, 5))
    batch = {name: x.numpy() for name, x in features.items() if torch.is_tensor(x)}
    served = tmp_path / "run/model/onnx/model.onnx"
    found, _ = network.onnx_predictor(served)(batch)
    errors = np.linalg.norm(found - stock(features)["token_embeddings"].detach().numpy(), axis=2)
    assert errors[:, 1:][batch["attention_mask"][:, 1:] > 0].mean() < 2 * errors[:, 0].mean()

    query = stock[0].model.encoder.layer[0].attention.self.query.weight.detach().numpy()
    stored = map(onnx.numpy_helper.to_array, onnx.load(served).graph.initializer)
    in_floats = [x for x in stored if x.dtype == np.float32 and x.shape == (16, 16)]
    assert any(np.array_equal(x, query) or np.array_equal(x.T, query) for x in in_floats)


@pytest.mark.filterwarnings("ignore:The budget does not count")
def test_int8_leaves_in_floats_what_it_cannot_quantize(command, tmp_path, capsys):
    """DeBERTa-v3 multiplies its queries' and keys' weights with its table of relative positions."""
    relative = {"relative_attention": True, "position_buckets": 8, "pos_att_type": ["p2c", "c2p"]}
    config = transformers.DebertaV2Config(
        **tiny.SIZES, **relative, share_att_key=True, type_vocab_size=2, pooler_hidden_size=16
    )
    source = tiny.saved(
        tmp_path / "deberta", transformers.DebertaV2ForSequenceClassification, config
    )
    results = command(source, "--keep=100%", "--int8")
    assert "These stay in floats" in capsys.readouterr().out
    assert 0 < results["scores"]["text.csv"]["models"]["pruned, int8"]["KL"] < 0.01


@pytest.mark.parametrize(
    ("words", "longest", "joined"), [(300, 302, 300), (900, 512, 512), (8, 10, 128)]
)
def test_texts_keep_their_lengths_up_to_the_models_limit(tmp_path, words, longest, joined):
    texts = [" ".join(np.random.default_rng(n).choice(tiny.WORDS, words)) for n in range(200)]
    (tmp_path / "text.csv").write_text("\n".join(["text", *texts]))
    source = str(tiny.bert(tmp_path / "bert"))
    read = job.read(HubRequest(model=source, text=str(tmp_path / "text.csv"), keep="100%"))
    assert {example.length for example in read.scored["text.csv"] + read.validation} == {longest}
    assert max(rows.length for rows in read.batches) >= 0.8 * joined == 0.8 * read.model.long_tokens


@pytest.mark.parametrize(("is_embedder", "limit"), [(False, "97%"), (True, "90%")])
def test_without_a_budget_it_searches_under_the_tasks_limit(tmp_path, is_embedder, limit):
    folder = tmp_path / "bert"
    source = tiny.with_modules(folder, [Pooling(16)]) if is_embedder else tiny.bert(folder)
    given = {"model": str(source), "text": str(tiny.write_texts(tmp_path / "text.csv", 600))}
    read = job.read(HubRequest(**given).settled(given))
    assert (
        read.settings["min_agreement"] == limit
        and read.budget.keeps_all
        and read.budget.percents({})
    )


def test_a_model_is_refused_from_its_configuration_and_damage_by_its_weights(command, tmp_path):
    sizes = {
        "hidden_size": 4096,
        "num_attention_heads": 32,
        "architectures": ["BertForTokenClassification"],
    }
    transformers.BertConfig(**sizes).save_pretrained(tmp_path / "large")
    with pytest.raises(UserError, match="larger than the 2 GB"):
        command(tmp_path / "large")

    model = transformers.BertForSequenceClassification.from_pretrained(tiny.bert(tmp_path / "bert"))
    model.classifier.weight.data[0, 0] = np.nan
    model.save_pretrained(tmp_path / "bert")
    with pytest.raises(UserError, match="classifier.weight are not finite"):
        command(tmp_path / "bert")
