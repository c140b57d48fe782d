import doctest
import inspect
import re
import subprocess
import sys

import jax
import numpy as np
import optax
import pytest

import admm
from admm import extend
from experiments import publish
from experiments.benchmarks import runtimes
from experiments.flags import parsing
from experiments.reporting import reference, studies
from experiments.training import pipeline
from tests.helpers import ROOT, TINY

PAGES = publish.pages(ROOT)


def examples(page):
    return re.findall(r"```python\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL)


def run_examples(page, namespace):
    assert examples(page)
    for example in examples(page):
        exec(example, namespace)
    return namespace


def test_library_examples(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = run_examples("docs/library.md", {})  # They assert their own results.
    assert hasattr(run_examples("docs/deployment.md", namespace)["tx"], "update")
    run_examples("docs/pretrained.md", {})
    run_examples("docs/pytorch.md", {})
    run_examples("docs/shrinking.md", {})
    run_examples("docs/architecture.md", {})


def test_the_readme_goes_from_a_trace_to_a_compiled_prediction(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = run_examples("README.md", {})
    assert admm.summary(names["params"]).total.kept == 54
    found = runtimes.c_predictor(tmp_path / "net.c", "net", 1, ["-O3"])(np.array(names["x"]))
    np.testing.assert_allclose(found, names["model"].apply(names["params"], names["x"]), atol=1e-4)
    assert np.mean((found - names["y"]) ** 2) < 0.1


def test_the_readmes_example_passes_the_linter():
    pytest.importorskip("ruff")
    [example] = examples("README.md")
    command = [sys.executable, "-m", "ruff", "check", "--stdin-filename=example.py", "-"]
    subprocess.run(command, input=example, text=True, cwd=ROOT, check=True)


@pytest.mark.parametrize("name", admm.__all__)
def test_each_public_name_is_documented_and_its_example_holds(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    public = getattr(admm, name)
    sections = reference.sections(public)
    if inspect.isfunction(public):
        signature = inspect.signature(public)
        described = re.findall(r"^\**(\w+):", sections["Args"], re.MULTILINE)
        assert described == list(signature.parameters)
        assert ("Returns" in sections) == (signature.return_annotation is not None)
    modules = {"admm": admm, "jax": jax, "jnp": jax.numpy, "np": np, "optax": optax}
    test = doctest.DocTestParser().get_doctest(sections["Example"], modules, name, None, 0)
    failed, attempted = doctest.DocTestRunner().run(test)
    assert attempted and not failed


def test_every_name_of_extend_is_documented():
    page = (ROOT / "docs/architecture.md").read_text("utf-8")
    assert [name for name in extend.__all__ if f"`{name}`" not in page] == []


def test_the_example_of_a_new_model_trains(tiny_data, tmp_path):
    experiment = run_examples("docs/models.md", {"__name__": "example"})["EXPERIMENT"]
    flags = [*TINY[1:], f"--dataset={tiny_data}", f"--workdir={tmp_path}"]
    results = pipeline.run(experiment, *parsing.read_settings(experiment, flags))
    assert results["compression"] == pytest.approx(10, rel=0.01)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_tables_are_those_of_the_recorded_results_and_links_resolve(page):
    text = page.read_text("utf-8")
    assert studies.render(text, ROOT / "docs/results") == text
    for target in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / target).exists(), target
