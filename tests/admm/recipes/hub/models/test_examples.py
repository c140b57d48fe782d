"""The stage `read`: tokens, splits, and the refusals that come before any work."""

import json

import numpy as np
import pytest
import torch
import transformers
from sentence_transformers.sentence_transformer.modules import Pooling

from admm.jobs.errors import UserError
from admm.recipes.hub import tasks
from admm.recipes.hub.models import examples, loading, network
from admm.recipes.hub.models.examples import Corpus
from admm.recipes.hub.tasks.task import PAIRS, TEXTS
from admm.recipes.texts import documents
from experiments import hub
from tests.admm.recipes.hub import tiny

pytestmark = pytest.mark.slow


def split(folder, texts, paired=None, labels=None, scored=2000, is_learnt=True, **flags):
    source = loading.open_source(str(folder))
    task = tasks.choose(source, PAIRS if paired else TEXTS)
    model = task.load(source, loading.TextSettings(**{"max_tokens": 128} | flags))
    found = documents.Texts(texts, labels, paired)
    corpus = Corpus("a.csv", found, task.labels(model, "a.csv", found), scored, is_learnt)
    return model, task.split(model, corpus)


def ids(example):
    return example.tokens["input_ids"].tolist()


def test_no_two_rows_have_the_same_tokens(tmp_path):
    texts = [f"{first} {second} w1" for first in tiny.WORDS[:10] for second in tiny.WORDS[:10]]
    texts += [text.upper() for text in texts[:50]] + [
        text.replace(" ", "  ") for text in texts[50:]
    ]
    _, parts = split(tiny.bert(tmp_path), texts)
    rows = [tuple(ids(example)) for part in parts.values() for example in part]
    assert len(rows) == len(set(rows)) and len(parts["test"]) == len(parts["validation"]) == 20


def test_half_of_the_tokens_to_learn_from_are_in_joined_examples(tmp_path):
    texts = tiny.sentences(2000, 0)
    _, parts = split(tiny.bert(tmp_path), texts, max_tokens=64)
    lengths = np.array([example.length for example in parts["rest"]])
    assert 0.42 < lengths[lengths > 10].sum() / lengths.sum() < 0.55
    assert np.histogram(lengths, [11, 24, 40, 56, 65])[0].min() > 3 and lengths.max() <= 64
    scored = [example.content[0] for example in parts["test"] + parts["validation"]]
    assert set(scored) <= set(texts)
    learnt = "|".join(f" {example.content[0]} " for example in parts["rest"])
    assert not any(f" {text} " in learnt for text in scored if len(text.split()) > 5)


def test_robertas_texts_are_cut_to_the_positions_that_it_can_use(tmp_path):
    config = transformers.RobertaConfig(**tiny.SIZES, max_position_embeddings=34)
    tiny.saved(tmp_path, transformers.RobertaForSequenceClassification, config)
    model, parts = split(tmp_path, [f"{word} " * 50 for word in tiny.WORDS])
    assert {example.length for example in parts["test"]} == {32}
    [logits] = network.predict(
        model.network, examples.padded(model, examples.Rows(parts["test"], 32))
    )
    assert np.isfinite(logits).all()


@pytest.mark.parametrize(
    ("settings", "text_settings", "flags", "expected"),
    [
        ({}, {}, {}, "[UNK] w2 w3"),
        ({}, {"do_lower_case": True}, {}, "w1 w2 w3"),
        ({}, {"max_seq_length": 4}, {}, "[UNK] w2"),
        ({"prompts": {"q": "w9 "}, "default_prompt_name": "q"}, {}, {}, "w9 [UNK] w2 w3"),
        ({}, {}, {"query_prefix": "w8 ", "max_tokens": 5}, "w8 [UNK] w2"),
    ],
)
def test_an_embedder_gets_the_tokens_of_its_library(
    tmp_path, settings, text_settings, flags, expected
):
    tiny.with_modules(tmp_path, [Pooling(16)], settings, text_settings, do_lower_case=False)
    _, parts = split(tmp_path, [f"W1 {word} w3" for word in tiny.WORDS], **flags)
    for example in parts["test"]:
        words = expected.replace("w2", example.content[0].split()[1]).split()
        assert [tiny.TOKENS[token] for token in ids(example)] == ["[CLS]", *words, "[SEP]"]


def test_a_rerankers_queries_get_the_likest_passages_of_their_own_split(tmp_path):
    queries = [f"{word} w0" for word in tiny.WORDS[1:] for _ in range(2)]
    queries[1::2] = [f"{query} w0" for query in queries[1::2]]
    passages = [f"w0 {query}" for query in queries]
    _, parts = split(tiny.bert(tmp_path, num_labels=1), queries, passages)
    by_query = {}
    for example in parts["test"]:
        by_query.setdefault(example.content[0], []).append(example.content[1])
    own_passages = {f"w0 {query}" for query in by_query}
    for query, candidates in by_query.items():
        assert len(candidates) == 10 and set(candidates) <= own_passages
        twins = {passage for passage in own_passages if query.split()[0] in passage.split()}
        assert set(candidates[: len(twins)]) == twins
    assert not by_query.keys() & {example.content[0] for example in parts["rest"]}
    first = parts["test"][0]
    query_length = len(first.content[0].split()) + 2
    assert first.tokens["token_type_ids"].tolist() == [
        place >= query_length for place in range(first.length)
    ]


@pytest.mark.parametrize("head", ["SequenceClassification", "QuestionAnswering"])
def test_a_file_with_large_groups_can_be_scored(tmp_path, head):
    shared, varied = 40 * tiny.WORDS[:12], tiny.sentences(480, 0)
    pairs = (varied, shared) if head == "QuestionAnswering" else (shared, varied)
    _, parts = split(tiny.bert(tmp_path, head, num_labels=1), *pairs, scored=20, is_learnt=False)
    assert len(parts["test"]) >= 20 and len(parts["validation"]) >= 20


def test_a_retrievers_query_goes_with_its_right_passage(tmp_path):
    tiny.with_modules(tmp_path, [Pooling(16)])
    queries = [word for word in tiny.WORDS for _ in range(2)]
    passages = [f"{word} {ending}" for word in tiny.WORDS for ending in ("w0", "w1")]
    _, parts = split(tmp_path, queries, passages, labels=[0, 1] * 40)
    scored = [example for example in parts["test"] if example.role == "query"]
    assert scored
    for query in scored:
        assert query.label == [f"{query.content[0]} w1"]
        assert tuple(query.label) in [example.content for example in parts["test"]]


def test_the_tokenizer_gets_only_the_start_of_a_long_record(tmp_path, monkeypatch):
    tokenize, lengths = transformers.BertTokenizer.__call__, []

    def noting_lengths(tokenizer, texts, **options):
        lengths.extend(map(len, texts))
        return tokenize(tokenizer, texts, **options)

    monkeypatch.setattr(transformers.BertTokenizer, "__call__", noting_lengths)
    _, parts = split(tiny.bert(tmp_path), [f"{word} " * 30_000 for word in tiny.WORDS])
    assert parts["test"][0].length == 128 and max(lengths) < 10_000


def test_a_line_of_chinese_prose_is_cut_to_the_models_length(tmp_path):
    sentences = [f"第{number}部电影很好看。" for number in range(200)]
    tokens = [*tiny.TOKENS[:5], *sorted(set("".join(sentences))), *(f"##{n}" for n in range(10))]
    vocabulary = {token: number for number, token in enumerate(tokens)}
    transformers.BertTokenizer(vocab=vocabulary).save_pretrained(tiny.bert(tmp_path))
    _, parts = split(tmp_path, ["".join(sentences)])
    pieces = [example.content[0] for example in parts["test"]]
    assert len(pieces) == 3 and all(90 < len(piece) < 128 for piece in pieces)


@pytest.mark.parametrize(
    ("settings", "told"),
    [
        ({"num_labels": 1}, pytest.warns(UserWarning, match="--text_column=query,passage")),
        ({"num_labels": 1, "sentence_transformers": {}}, pytest.raises(UserError, match="pairs")),
        ({"id2label": {0: "no", 1: "ENTAILMENT"}}, pytest.raises(UserError, match="pairs")),
    ],
)
def test_a_model_for_pairs_that_gets_single_texts_is_told_the_flag(tmp_path, settings, told):
    source = loading.open_source(str(tiny.bert(tmp_path, **settings)))
    with told:
        tasks.choose(source, TEXTS)


def test_bad_input_is_refused_before_any_work(tmp_path, own_cache):
    source = tiny.bert(tmp_path / "bert")
    custom = tiny.bert(tmp_path / "custom", head="")
    settings = {"model_type": "own", "auto_map": {"AutoConfig": "code.Config"}}
    (custom / "config.json").write_text(json.dumps(settings))
    (custom / "code.py").write_text("raise SystemExit")
    pickled = tiny.bert(tmp_path / "pickled")
    (pickled / "model.safetensors").rename(pickled / "pytorch_model.bin")
    headless = tiny.bert(tmp_path / "headless", head="")
    (headless / "config.json").write_bytes((source / "config.json").read_bytes())
    odd, pickled_module = (
        tiny.with_modules(tmp_path / name, [Pooling(16)]) for name in ("odd", "pickled_module")
    )
    (odd / "1_Pooling/config.json").write_text(
        '{"embedding_dimension": 16, "pooling_mode": "median"}'
    )
    torch.save({}, pickled_module / "1_Pooling/pytorch_model.bin")
    transformers.T5Config().save_pretrained(t5 := tiny.bert(tmp_path / "t5"))
    text = f"--text={tiny.write_texts(tmp_path / 'text.csv')}"
    pairs = f"--text={tiny.write_pairs(tmp_path / 'pairs.csv')} --text_column=query,passage"
    before = sorted(source.iterdir())
    for model, flags, message in [
        (source, f"{text} --keep=structured:1%", "lowest budget"),
        (source, f"{text} --keep=*.fc:channels:8", "fc"),
        (source, f"{text} --method=wanda --keep=heads:2", "single weights"),
        (source, f"{text} --label_column=stars", "has no 'stars'"),
        (source, f"{text} --query_prefix=q", "no embedder"),
        (source, f"{text} --workdir={source}/out", "never changed"),
        (source, f"{pairs} --eval_{text[2:]}", "text.csv holds single texts"),
        (source, f"--images={tmp_path}", "pictures|needs --text"),
        (tiny.bert(tmp_path / "qa", "QuestionAnswering"), text, "qa reads pairs.*query,passage"),
        (tiny.bert(tmp_path / "masked", "MaskedLM"), text, "masked is a BertForMaskedLM"),
        (t5, text, "t5 is an encoder-decoder"),
        (custom, text, "code of its own"),
        (pickled, text, "Pickled"),
        (pickled_module, text, "1_Pooling only as a pickle"),
        (headless, text, "lacks classifier"),
        (odd, text, "median"),
    ]:
        with pytest.raises(UserError, match=message):
            hub.main([f"--model={model}", f"--workdir={tmp_path / 'run'}", *flags.split()])
    assert not (tmp_path / "run").exists() and sorted(source.iterdir()) == before
