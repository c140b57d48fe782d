"""One search on a tiny model, killed several times, and then finished with each kind of choice."""

import shutil
import warnings
from pathlib import Path

import numpy as np
import onnxruntime
import pytest
import scipy.stats
import torch
import transformers

import admm
from admm.jobs.errors import UserError
from admm.recipes import methods, storage
from admm.recipes.hub import candidates, job, report, search, search_rules
from admm.recipes.hub.models import network
from admm.recipes.hub.settings import HubRequest
from experiments import hub
from tests.admm.recipes.hub import tiny

pytestmark = pytest.mark.slow

LIMIT = 0.95


def kill(*_, **__):
    raise KeyboardInterrupt


def forbid(*_, **__):
    pytest.fail("A finished step was repeated.")


def too_little_and_then_enough(bounds, limit, possible):
    """The rule has tests of its own. These two candidates take both ways through a trial."""
    assert 10 < min(possible) <= 25 and limit == LIMIT
    return {(100,): 25, (100, 25): 90}[tuple(bounds)]


@pytest.fixture(scope="module")
def flags(tmp_path_factory):
    folder = tmp_path_factory.mktemp("inputs")
    return {
        "model": str(tiny.bert(folder / "bert", num_labels=8)),
        "text": str(tiny.write_texts(folder / "text.csv", count=1500)),
        "min_agreement": f"{LIMIT}",
        "max_tokens": 5,  # All texts then have one length, so little is compiled.
        "calibration_tokens": 1000,
        "scored_examples": 200,
        "candidates": 2,
    }


def command(flags, folder):
    return hub.main([f"--{name}={value}" for name, value in (flags | {"workdir": folder}).items()])


def read(flags):
    return job.read(HubRequest(**flags).settled(flags))


@pytest.fixture(scope="module")
def before_timing(flags, tmp_path_factory):
    """Returns the workdir, and the share and the size of the memo for each pruning."""
    folder = tmp_path_factory.mktemp("search")
    prune, prunings = methods.prune, []

    def prune_but_die_in_the_second(method, apply, params, batches, keep, memo, **options):
        prunings.append((keep.keep, len(memo)))
        if len(prunings) == 2:
            kill()
        return prune(method, apply, params, batches, keep, memo=memo, **options)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(search_rules, "next_percent", too_little_and_then_enough)
        patch.setattr(methods, "prune", prune_but_die_in_the_second)
        patch.setattr(search, "milliseconds", kill)
        patch.setattr(
            job.HubJob, "scored", property(forbid)
        )  # The test split is not to be read yet.
        with pytest.raises(KeyboardInterrupt):
            command(flags, folder)
        patch.setattr(network, "write_dynamic_int8", forbid)
        with pytest.raises(KeyboardInterrupt):
            command(flags, folder)
    return folder, prunings


@pytest.fixture(scope="module")
def unpruned_only():
    """Quantizes the dense model, once for all tests. The pruned candidates must be stored."""
    quantize, contents = candidates._in_int8, []

    def in_int8(job, candidate, **options):
        assert candidate.name == candidates.DENSE
        if not contents:
            contents.append(quantize(job, candidate, **options))
        return contents[0]

    return in_int8


@pytest.fixture
def finished(flags, before_timing, unpruned_only, tmp_path, monkeypatch):
    """Finishes a copy of the search, as if its candidates took these times."""

    def finished(time_of):
        def milliseconds(job, files):
            return {name: time_of(name) for name in files}

        shutil.copytree(before_timing[0], tmp_path, dirs_exist_ok=True)
        monkeypatch.setattr(search_rules, "next_percent", too_little_and_then_enough)
        monkeypatch.setattr(search, "milliseconds", milliseconds)
        for module, name in (
            (methods, "prune"),
            (network, "write_onnx"),
        ):
            monkeypatch.setattr(module, name, forbid)
        monkeypatch.setattr(candidates, "_in_int8", unpruned_only)
        return command(flags, tmp_path)

    return finished


def classes(path, read, examples):
    """Runs each example on its own."""
    session = onnxruntime.InferenceSession(path)
    found = []
    for example in examples:
        inputs = read.model.processor(
            example.content[0], truncation=True, max_length=5, return_tensors="np"
        )
        found.append(session.run(None, dict(inputs))[0].argmax())
    return np.array(found)


def test_a_killed_search_goes_on_at_its_candidate_with_what_it_has_measured(before_timing):
    folder, [first, killed, resumed] = before_timing
    assert first == (0.25, 0)
    assert killed == resumed and resumed[0] == 0.9 and resumed[1] > 0
    assert not storage.read_checkpoint(folder, "pruning to 25%")[0]  # It missed, so its weights go.
    assert not (folder / "checkpoints/25.int8.onnx").exists()


def test_the_choice_is_the_fastest_candidate_that_is_proven(
    flags, before_timing, finished, tmp_path, capsys
):
    # The candidate that missed is the fastest of all.
    times = {"dense": 9, "ONNX Runtime's int8": 5, "25% in floats": 1}
    results = finished(lambda name: times.get(name, 2))
    tried = results["search"]["candidates"]
    choice = tried[results["search"]["choice"]]
    assert tried["25% in floats"]["agreement"] < LIMIT <= choice["bound"]
    assert results["config"]["keep"] == "structured:90%"
    assert "our int8" not in tried  # ONNX Runtime's met the limit, so nothing needed it.
    assert results["scores"]["text.csv"]["models"].keys() == results["models"].keys()
    # Keys and values meet all 5 tokens, and the other layers only the first.
    kept = {name: x.size for name, x in admm.load(tmp_path / "pruned.npz").items() if x.ndim == 2}
    uses = {name: 5 if "key" in name or "value" in name else 1 for name in kept}
    operations = sum(uses[name] * kept[name] for name in kept if "embeddings" not in name)
    assert 0.8 < operations / (5 * 512 + 3 * 256 + 2 * 1024 + 128) <= 0.9

    searched = read(flags)
    served, dense = tmp_path / "model/onnx/model.onnx", before_timing[0] / "checkpoints/dense.onnx"
    assert served.stat().st_size == choice["bytes"]
    judged = (searched.validation + searched.spare)[: choice["examples"]]
    hits = np.sum(classes(served, searched, judged) == classes(dense, searched, judged))
    test = scipy.stats.binomtest(hits, len(judged), alternative="greater")
    assert choice["bound"] == pytest.approx(test.proportion_ci(method="wilson").low, abs=1e-4)
    tested = searched.scored["text.csv"]
    is_same = classes(served, searched, tested) == classes(dense, searched, tested)
    assert results["scores"]["text.csv"]["models"]["pruned, int8"]["agreement"] == is_same.mean()

    source = transformers.AutoModelForSequenceClassification.from_pretrained(flags["model"])
    inputs = searched.model.processor("w1 w2 w3", return_tensors="pt")
    with torch.no_grad(), warnings.catch_warnings(action="ignore"):
        logits = admm.to_torch(source, admm.load(tmp_path / "pruned.npz"), **inputs)(**inputs)[0]
    [found] = network.onnx_predictor(tmp_path / "pruned.onnx")(
        {k: x.numpy() for k, x in inputs.items()}
    )
    np.testing.assert_allclose(found, logits, atol=1e-4)

    table, verdict = (tmp_path / "search.md").read_text("utf-8").rstrip().rsplit("\n", 1)
    assert verdict.startswith("On the test split")
    for shown in (capsys.readouterr().out, (tmp_path / "model/README.md").read_text("utf-8")):
        assert table in shown and verdict in shown
    assert (tmp_path / "search.png").read_bytes().startswith(b"\x89PNG")
    assert not (tmp_path / "checkpoints").exists()
    assert command(flags, tmp_path) == {"format_version": 1} | results


@pytest.mark.parametrize("fastest", ["our int8", "dense"])
def test_a_choice_without_pruning(finished, tmp_path, fastest):
    results = finished(
        lambda name: {"dense": 4, "ONNX Runtime's int8": 1, fastest: 2}.get(
            name, 3 if fastest != "dense" else 5
        )
    )
    assert results["scores"]["text.csv"]["models"].keys() == results["models"].keys()
    assert results["search"]["choice"] == report.served_column(results) == fastest
    served = tmp_path / "model/onnx/model.onnx"
    assert served.stat().st_size == results["search"]["candidates"][fastest]["bytes"]
    assert not list(tmp_path.glob("prun*"))


@pytest.mark.parametrize(("failing", "choice"), [({"90"}, "our int8"), ({"90", "100"}, "dense")])
def test_a_choice_that_falls_short_on_the_test_split_is_not_served(
    finished, tmp_path, monkeypatch, failing, choice
):
    score = candidates.score

    def worse_on_the_test_split(job, files):
        if Path(files.get("pruned, int8", "")).name.split(".")[0] in failing:
            files = files | {"pruned, int8": "checkpoints/25.onnx"}
        return score(job, files)

    monkeypatch.setattr(candidates, "score", worse_on_the_test_split)
    results = finished(
        lambda name: {"dense": 9, "ONNX Runtime's int8": 5, "our int8": 1}.get(name, 2)
    )
    assert results["search"]["choice"] == report.served_column(results) == choice
    served = tmp_path / "model/onnx/model.onnx"
    assert served.stat().st_size == results["search"]["candidates"][choice]["bytes"]
    card = (tmp_path / "model/README.md").read_text("utf-8")
    assert "On the test split, 90% in our int8 had only" in card and "test split has chosen" in card
    assert "FALLS SHORT" not in card and "Worst class" in card


@pytest.mark.parametrize("other_agreement", [0.5, 1.0])
def test_a_test_ends_at_the_first_text_that_fails(flags, monkeypatch, other_agreement):
    agreements, asked = {"first": 1.0, "other": other_agreement}, []

    def score(job, files):
        [text] = job.scored
        asked.append(text)
        return {text: {"models": {"pruned, int8": {"agreement": agreements[text]}}}}

    monkeypatch.setattr(candidates, "score", score)
    searched = read(flags)._replace(scored={"first": [], "other": []})
    verdict = search.Verdict("", 100, "", 0, 0, 1.0, 1.0)
    verdicts = dict.fromkeys([report.DYNAMIC, report.UNPRUNED], verdict)
    notes = search._test(search.Searching(searched, [], LIMIT, {}, {}), verdicts, "our int8").notes
    assert notes["level"] == other_agreement
    if other_agreement < LIMIT:
        assert asked == ["other"]
    else:
        assert list(notes["scores"]) == ["first", "other"]


def test_our_int8_comes_first_and_ends_the_search_if_it_misses(
    flags, before_timing, unpruned_only, tmp_path, monkeypatch
):
    for name in ("dense.onnx", "dense.int8.onnx"):
        (tmp_path / "checkpoints").mkdir(exist_ok=True)
        shutil.copy(before_timing[0] / "checkpoints" / name, tmp_path / "checkpoints")
    monkeypatch.setattr(candidates, "_in_int8", unpruned_only)
    monkeypatch.setattr(methods, "prune", forbid)
    strict = read(flags | {"min_agreement": "99%"})._replace(folder=tmp_path)
    notes = search.choose(strict, []).notes
    assert list(notes["candidates"]) == ["dense", "ONNX Runtime's int8", "our int8"]
    assert notes["choice"] == "dense"


def test_a_miss_on_another_text_in_floats_is_not_quantized(flags, before_timing, monkeypatch):
    searched = read(flags)._replace(folder=before_timing[0])
    dense, poor = (before_timing[0] / f"checkpoints/{name}.onnx" for name in ("dense", "25"))
    examples = searched.validation
    is_same = classes(poor, searched, examples) == classes(dense, searched, examples)
    easy = [example for example, same in zip(examples, is_same, strict=True) if same]
    searched = searched._replace(validation=easy, other_validation={"other": examples})
    monkeypatch.setattr(
        candidates, "with_params", lambda job, name, _: candidates.Candidate(name, None, {})
    )
    monkeypatch.setattr(candidates, "int8_file", forbid)
    verdict = search._try_pruned(search.Searching(searched, [], LIMIT, {}, {}), 25, {}, 8)
    assert verdict.agreement == 1 and verdict.level <= is_same.mean() < LIMIT


def test_a_stored_miss_on_a_sample_is_planned_with_as_in_its_release():
    stored = search.Verdict("50% in floats", 50, "checkpoints/50.onnx", 1, 400, 0.9, 0.87)
    assert search._bound_to_plan_with(stored, LIMIT) == 0.9


def test_spare_examples_are_neither_tested_nor_learnt_from_and_settle_an_open_case(
    flags, before_timing
):
    searched = read(flags)._replace(folder=before_timing[0])
    plain_flags = {name: flags[name] for name in flags.keys() - {"min_agreement", "candidates"}}
    plain = read(plain_flags | {"keep": "100%"})

    def contents(examples):
        return {example.content for example in examples}

    spare = contents(searched.spare)
    assert len(spare) == 400 and not plain.spare
    assert contents(searched.scored["text.csv"]) == contents(plain.scored["text.csv"])
    learnt = [example for rows in searched.batches for example in rows.examples]
    assert not spare & contents(learnt + searched.validation + searched.scored["text.csv"])

    file, searching = "checkpoints/25.onnx", search.Searching(searched, [], LIMIT, {}, {})
    agreement = search.judge(searching, file, searched.validation).agreement
    for limit, count in ((agreement.low - 0.01, 600), (agreement.value, 600), (0.999, 200)):
        assert search.against_limit(searching._replace(limit=limit), file).examples == count
    # Only its rare classes left the first case open.
    without_classes = searched._replace(task=searched.task._replace(answers=None))
    clear = searching._replace(job=without_classes, limit=agreement.low - 0.01)
    assert search.against_limit(clear, file).examples == 200


def test_too_few_examples_are_refused_before_anything_is_written(flags, tmp_path):
    with pytest.raises(UserError, match="there are 600. Raise --scored_examples.* at most 99.5%"):
        command(flags | {"min_agreement": "99.9%"}, tmp_path / "run")
    assert not (tmp_path / "run").exists()


def test_a_size_is_met_by_a_trimmed_table_of_fewer_bits(flags, tmp_path, monkeypatch):
    tokens = [*tiny.TOKENS, *(f"{letter}{n}" for letter in "xж" for n in range(10_000))]
    monkeypatch.setattr(tiny, "TOKENS", tokens)
    monkeypatch.setitem(tiny.SIZES, "vocab_size", len(tokens))
    monkeypatch.setattr(methods, "prune", forbid)
    source = tiny.bert(tmp_path / "bert", num_labels=8)
    flags = flags | {"model": source, "trim_vocabulary": True, "min_agreement": "80%"}
    with pytest.raises(UserError, match="is too small"):
        command(flags | {"megabytes": "30KB"}, tmp_path / "run")
    results = command(flags | {"megabytes": "200KB"}, tmp_path / "run")

    # A bit of each of the 10,046 × 16 weights is 20 KB.
    served = tmp_path / "run/model/onnx/model.onnx"
    assert 175_000 < served.stat().st_size <= 200_000
    assert report.served_column(results).endswith("-bit table")
    card = (tmp_path / "run/model/README.md").read_text("utf-8")
    assert "too large" in card and "vocabulary is trimmed" in card

    texts = [f"x{n} w{n} x{n + 7}" for n in range(40)]
    inputs = transformers.AutoTokenizer.from_pretrained(source)(texts, return_tensors="pt")
    logits = transformers.AutoModelForSequenceClassification.from_pretrained(source)(**inputs)[0]
    tokenizer = transformers.AutoTokenizer.from_pretrained(tmp_path / "run/model")
    [found] = network.onnx_predictor(served)(tokenizer(texts, return_tensors="np"))
    assert len(tokenizer) == 10_046
    assert torch.dist(torch.from_numpy(found), logits) < 0.1 * logits.norm()
