"""The model folders of the tasks that people serve, also in Optimum and sentence-transformers."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import tokenizers
import transformers
from sentence_transformers.base.modules import Normalize
from sentence_transformers.sentence_transformer.modules import Pooling

from admm.recipes.hub.models import network
from experiments import hub
from tests.admm.recipes.hub import tiny

pytestmark = pytest.mark.slow

OPTIMUM = Path(os.environ.get("OPTIMUM", "absent"), "bin/python")
TEXTS = ["w1 w2s w3 w4 w5 w6 w7 w8 w9", "w7", "w3 w30"]
PAIRS = [["w1 w2", text] for text in TEXTS]
# By task: its inputs, and the classes that must load its folder.
SERVED = {
    "reranker": (PAIRS, ["CrossEncoder", "ORTModelForSequenceClassification"]),
    "retriever": (TEXTS, ["SentenceTransformer"]),
    "token classifier": (TEXTS, ["ORTModelForTokenClassification"]),
    "question answerer": (PAIRS, ["ORTModelForQuestionAnswering"]),
}


def sources(folder):
    prompts = {"prompts": {"query": "w0 ", "passage": "w1 "}}
    embedder = tiny.with_modules(folder / "embedder", [Pooling(16), Normalize()], prompts)
    # Releases before 5.4 know only these names.
    pooling = {"word_embedding_dimension": 16, "pooling_mode_mean_tokens": True}
    (embedder / "1_Pooling/config.json").write_text(json.dumps(pooling))
    return {
        "reranker": tiny.bert(folder / "reranker", num_labels=1),
        "retriever": embedder,
        "token classifier": tiny.bert(folder / "tagger", "TokenClassification", id2label=tiny.TAGS),
        "question answerer": tiny.bert(folder / "answerer", "QuestionAnswering"),
    }


def outputs_of(workdir, inputs):
    """Returns what the file that was scored gives."""
    tokenizer = transformers.AutoTokenizer.from_pretrained(workdir / "model")
    batch = tokenizer(inputs, padding=True, return_tensors="np")
    outputs = network.onnx_predictor(workdir / "model/onnx/model.onnx")(batch)
    return outputs[1:] if "embedder" in workdir.name else outputs  # Without the hidden states.


def check_files(source, workdir):
    kept = {path.relative_to(source) for path in source.rglob("*.json")}
    for name in kept:
        assert (workdir / "model" / name).read_bytes() == (source / name).read_bytes()
    written = {path for path in workdir.rglob("*") if path.is_file()}
    assert {path for path in written if workdir / "model" in path.parents} == {
        workdir / "model" / name for name in (*kept, "README.md", "onnx/model.onnx")
    }
    assert "95% interval" in (workdir / "model/README.md").read_text()
    for path in written:
        for place in (source.parent, sys.prefix, Path(hub.__file__).parent):
            assert os.fsencode(place) not in path.read_bytes(), path
    tokenizer = tokenizers.Tokenizer.from_file(str(workdir / "model/tokenizer.json"))
    assert len(tokenizer.encode("w1 " * 300)) == 302


def test_each_folder_is_served_as_it_was_scored(tmp_path, own_cache):
    """This is one test, so that the four runs and Optimum's start are paid for only once."""
    pairs = tiny.write_pairs(tmp_path / "pairs.csv")
    requests, expected = [], []
    for task, source in sources(tmp_path).items():
        workdir = tmp_path / f"run of {source.name}"
        columns = "passage" if task == "token classifier" else "query,passage"
        flags = f"--text={pairs} --text_column={columns} --max_tokens=16 --distill_steps=0"
        flags += " --keep=structured:50%"
        results = hub.main([f"--model={source}", f"--workdir={workdir}", *flags.split()])
        scores = results["scores"]["pairs.csv"]
        low, high = scores["intervals"]["pruned"]["agreement"]
        assert results["task"] == task and scores["models"]["dense"]["agreement"] == 1
        assert 0 < low < scores["models"]["pruned"]["agreement"] <= high
        assert results["models"]["pruned"]["parameters"] < results["models"]["dense"]["parameters"]
        check_files(source, workdir)
        inputs, classes = SERVED[task]
        for kind in classes:
            requests.append([kind, str(workdir / "model"), inputs])
            expected.append(outputs_of(workdir, inputs))

    if not OPTIMUM.exists():
        pytest.skip("The folders are right, but $OPTIMUM has no Python to load them. See .ci/run.")
    (tmp_path / "requests.json").write_text(json.dumps(requests))
    script = Path(__file__).with_name("serve.py")
    files = tmp_path / "requests.json", tmp_path / "answers.json"
    done = subprocess.run([OPTIMUM, "-P", script, *files], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    answers = json.loads((tmp_path / "answers.json").read_text())
    for request, answer, outputs in zip(requests, answers, expected, strict=True):
        np.testing.assert_allclose(answer, outputs, atol=1e-4, err_msg=request[0])
