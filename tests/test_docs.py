"""The code in the README, the docs and the examples runs, and what the docs point to exists."""

import inspect
import re
import runpy
import sys
import tomllib
from importlib import import_module

import jax
import matplotlib.pyplot as plt
import pytest

import jdpp
from tests.isolated import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
# It starts processes of its own, and has its own test.
EXAMPLES = [path for path in sorted((ROOT / "examples").glob("[a-z]*.py")) if path.stem != "distributed"]


@pytest.fixture(autouse=True)
def _as_a_user(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with jax.numpy_rank_promotion("allow"):
        yield
    jax.config.update("jax_enable_x64", True)
    plt.close("all")


def code_of(page):
    return "\n".join(re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE))


@pytest.mark.parametrize(
    "page",
    [PAGES[0], *(pytest.param(page, marks=pytest.mark.slow) for page in PAGES[1:] if code_of(page))],
    ids=lambda page: page.name,
)
def test_code_in_the_docs_runs(page):
    namespace = {}
    exec(compile(code_of(page), page.name, "exec"), namespace)
    assert "jdpp" in code_of(page) and len(namespace) > 1


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_cited_tests_exist(page):
    text = page.read_text()
    links = re.findall(r"\]\((?!https?:)([^)#]+)", re.sub(r"```.*?```|`[^`\n]*`", "", text, flags=re.DOTALL))
    assert not [link for link in links if not (page.parent / link).exists()]
    for file, name in re.findall(r"([\w/]*test_\w+\.py)::(\w+)", text):
        assert any(
            f"def {name}(" in path.read_text() for path in (ROOT / "tests").glob(f"**/{file.removeprefix('tests/')}")
        ), name


@pytest.mark.slow
@pytest.mark.parametrize("example", EXAMPLES, ids=lambda path: path.stem)
def test_examples_run_and_draw_a_picture(example, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", [str(example), "--quick", "--output", str(tmp_path)])
    monkeypatch.syspath_prepend(example.parent)
    jax.config.update("jax_enable_x64", False)
    runpy.run_path(str(example), run_name="__main__")
    assert [path for path in tmp_path.iterdir() if path.suffix in (".png", ".jpg")]


def test_the_pictures_are_small():
    assert not [path.name for path in (ROOT / "docs" / "images").rglob("*.*") if path.stat().st_size > 150_000]


def public_functions():
    modules = [
        jdpp,
        *(import_module(f"jdpp.{path.stem}") for path in (ROOT / "jdpp").glob("[a-z]*") if path.stem != "py"),
    ]
    members = ((f"{module.__name__}.{name}", getattr(module, name)) for module in modules for name in module.__all__)
    return {name: member for name, member in members if callable(member) and not inspect.isclass(member)}


def test_each_public_function_documents_its_arguments_its_result_and_an_example():
    missing = []
    for name, function in public_functions().items():
        text, signature = inspect.getdoc(function), inspect.signature(function)
        wanted = [rf"^    (\*\*)?{argument}: " for argument in signature.parameters]
        wanted += [r"^Returns:$"] * (signature.return_annotation is not None)
        # The plots share the example of their module.
        wanted += [r">>> "] * (not name.startswith("jdpp.plot"))
        missing += [(name, pattern) for pattern in wanted if not re.search(pattern, text, re.MULTILINE)]
    assert not missing


def test_the_version_is_the_same_everywhere():
    assert tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"] == jdpp.__version__
    assert f"\nversion: {jdpp.__version__}\n" in (ROOT / "CITATION.cff").read_text()
