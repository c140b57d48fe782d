import doctest
import inspect
import re
import subprocess
import sys
import textwrap
from pathlib import Path

import jax
import numpy as np
import optax
import pytest

import admm
from admm import extend
from docs.render import __main__, reference, studies
from experiments.benchmarks import runtimes
from experiments.flags import parsing
from experiments.training import pipeline
from tests.helpers import ROOT, TINY

PAGES = __main__.pages(ROOT)


def examples(page):
    """Returns a page's Python blocks, each with the number of lines that stand before it."""
    text = page.read_text("utf-8")
    blocks = re.finditer(r"^( *)```python\n(.*?)^\1```", text, re.DOTALL | re.MULTILINE)
    return [(textwrap.dedent(block[2]), text.count("\n", 0, block.start(2))) for block in blocks]


def check_the_readmes_compiled_model(names, request):
    assert admm.summary(names["params"]).total.kept == 54
    predict = runtimes.c_predictor(Path("net.c").resolve(), "net", 1, ["-O3"])
    found = predict(np.array(names["x"]))
    np.testing.assert_allclose(found, names["model"].apply(names["params"], names["x"]), atol=1e-4)
    assert np.mean((found - names["y"]) ** 2) < 0.1


def check_that_the_new_model_trains(names, request):
    experiment = names["EXPERIMENT"]
    flags = [*TINY[1:], f"--dataset={request.getfixturevalue('tiny_data')}", "--workdir=run"]
    results = pipeline.run(experiment, *parsing.read_settings(experiment, flags))
    assert results["compression"] == pytest.approx(10, rel=0.01)


# The examples of all other pages assert their own results.
CHECKS = {
    "README.md": check_the_readmes_compiled_model,
    "models.md": check_that_the_new_model_trains,
}
# These pages need more than one process, and have tests of their own.
TESTED_ELSEWHERE = {"nnx.md": "tests/admm/interop/test_nnx_page.py"}
PAGES_WITH_EXAMPLES = [
    page for page in PAGES if examples(page) and page.name not in TESTED_ELSEWHERE
]


def test_no_example_is_overlooked():
    assert CHECKS.keys() < {page.name for page in PAGES_WITH_EXAMPLES}
    for name, test_file in TESTED_ELSEWHERE.items():
        assert f"docs/{name}" in (ROOT / test_file).read_text("utf-8")
    for page in PAGES:
        assert len(examples(page)) == len(re.findall(r"```py(?!con)", page.read_text("utf-8")))


@pytest.mark.parametrize("page", PAGES_WITH_EXAMPLES, ids=lambda page: page.name)
def test_a_pages_examples_run_on_their_own(page, tmp_path, monkeypatch, request):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "example"}
    for code, lines_before in examples(page):
        # With the blank lines, a traceback shows the line of the page.
        exec(compile("\n" * lines_before + code, str(page), "exec"), names)
    if page.name in CHECKS:
        CHECKS[page.name](names, request)
    else:
        assert any("assert" in code for code, _ in examples(page)), "No example checks its result."


def test_the_readmes_example_passes_the_linter():
    pytest.importorskip("ruff")
    [(example, _)] = examples(ROOT / "README.md")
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


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_tables_are_those_of_the_recorded_results_and_links_resolve(page):
    text = page.read_text("utf-8")
    assert studies.render(text, ROOT / "docs/results") == text
    for target in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / target).exists(), target
