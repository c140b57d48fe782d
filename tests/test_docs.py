import dataclasses
import doctest
import inspect
import re
import subprocess
import sys
import textwrap

import jax
import numpy as np
import optax
import pytest

import admm
from docs.render import reference, tables
from docs.render.__main__ import PAGES, render
from experiments.config import find_experiment
from experiments.flags import parsing
from tests.helpers import ROOT

# These pages need a model, a file or a process of their own, so other tests run them.
TESTED_ELSEWHERE = {"llama.md", "models.md", "nnx.md"}
SLOW_PAGES = {
    "architecture.md",
    "deployment.md",
    "distillation.md",
    "extending.md",
    "hub.md",
    "pretrained.md",
    "pytorch.md",
    "quantization.md",
    "shrinking.md",
}
SLOW_NAMES = {
    "distill",
    "from_torch",
    "prune_pretrained",
    "quantize",
    "quantize_pretrained",
    "Quantized",
    "Report",
    "to_torch",
}


def examples(page):
    """Returns a page's Python blocks, each with the number of lines that stand before it."""
    text = page.read_text("utf-8")
    blocks = re.finditer(r"^( *)```python\n(.*?)^\1```", text, re.DOTALL | re.MULTILINE)
    return [(textwrap.dedent(block[2]), text.count("\n", 0, block.start(2))) for block in blocks]


def case(value, name, slow_names):
    return pytest.param(value, id=name, marks=[pytest.mark.slow] if name in slow_names else [])


def test_no_example_is_overlooked():
    other_tests = list(ROOT.glob("tests/*/**/test_*.py"))
    for name in TESTED_ELSEWHERE:
        assert any(f"docs/{name}" in path.read_text("utf-8") for path in other_tests), name
    for page in PAGES:
        assert len(examples(page)) == len(re.findall(r"```py(?!con)", page.read_text("utf-8")))


@pytest.mark.parametrize(
    "page",
    [
        case(page, page.name, SLOW_PAGES)
        for page in PAGES
        if examples(page) and page.name not in TESTED_ELSEWHERE
    ],
)
def test_a_pages_examples_run_on_their_own(page, tmp_path, monkeypatch):
    assert any("assert" in code for code, _ in examples(page)), "No example checks its result."
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "example"}
    for code, lines_before in examples(page):
        # With the blank lines, a traceback shows the line of the page.
        exec(compile("\n" * lines_before + code, str(page), "exec"), names)
    if page.name == "README.md":
        predictions = names["model"].apply(names["params"], names["x"])
        assert np.mean((predictions - names["y"]) ** 2) < 0.1


def test_the_readmes_example_passes_the_linter():
    pytest.importorskip("ruff")
    [(example, _)] = examples(ROOT / "README.md")
    command = [sys.executable, "-m", "ruff", "check", "--stdin-filename=example.py", "-"]
    subprocess.run(command, input=example, text=True, cwd=ROOT, check=True)


@pytest.mark.parametrize("name", [case(name, name, SLOW_NAMES) for name in admm.__all__])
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


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_page_is_as_the_records_and_docstrings_render_it(page):
    text = page.read_text("utf-8")
    assert render(text) == text, "Run `python -m docs.render`."


@pytest.mark.parametrize("command", tables.LENETS)
def test_a_results_command_still_gives_the_recorded_settings(command):
    name, *flags = command.split()
    for run in tables.lenet_runs(command):
        config, _ = parsing.read_settings(find_experiment(name), [*flags, f"--seed={run['seed']}"])
        recorded = run["config"] | {"init_from": ""}  # Seeds may have shared their dense model.
        assert recorded.items() <= dataclasses.asdict(config).items()


def prose(page):
    return re.sub(r"^( *)```.*?^\1```", "", page.read_text("utf-8"), flags=re.DOTALL | re.MULTILINE)


def anchors(page):
    """GitHub's anchor is the heading in lower case, without punctuation, and with hyphens."""
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", [*PAGES, ROOT / "docs/results/README.md"], ids=lambda p: p.name)
def test_links_and_their_anchors_resolve(page):
    broken = []
    for link in re.findall(r"\]\((?!http)([^) ]+)\)", prose(page)):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(link)
    assert broken == []
