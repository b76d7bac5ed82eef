"""MkDocs hooks: the README as the home page, a reference of every public name, and formulas as MathML."""

import html
import inspect
import re
from collections import defaultdict
from importlib import import_module
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

import jdpp

ROOT = Path(__file__).parents[2]
# The top-level names are spread over pages by the part of the package that defines them.
TOPICS = {
    "Processes": ["_processes"],
    "Matrices": ["_matrices"],
    "Sampling and selection": ["_sampling", "_greedy", "_select", "_subset"],
    "Probabilities and transforms": ["_operations", "flat"],
    "Files and errors": ["_storage", "_tables", "_base"],
}


def reference_pages() -> dict[str, str]:
    """The Markdown of each page of the reference, by title."""
    topic_of = {part: title for title, parts in TOPICS.items() for part in parts}
    entries = defaultdict(list, {title: [f"# {title}"] for title in TOPICS})
    for name in jdpp.__all__:
        if not inspect.ismodule(member := getattr(jdpp, name)):
            entries[topic_of[member.__module__.split(".")[1]]].append(_entry(jdpp, name))
    for public in sorted(path.stem for path in (ROOT / "jdpp").glob("[a-z]*") if path.stem != "py"):
        module = import_module(f"jdpp.{public}")
        introduction = _directive(module.__name__, members=[], show_root_heading=False, show_root_toc_entry=False)
        entries[module.__name__] = [f"# {module.__name__}", introduction, *(_entry(module, n) for n in module.__all__)]
    return {title: "\n\n".join(parts) for title, parts in entries.items()}


def _entry(module: Any, name: str) -> str:
    """A class shows only the methods that its docstring names; its other members are internal."""
    member, methods = getattr(module, name), []
    if inspect.isclass(member):
        named = dict.fromkeys(re.findall(r"`\.?([a-z]\w*)[`(]", member.__doc__ or ""))
        arguments = inspect.signature(member.__init__).parameters
        methods = [word for word in named if word not in arguments and inspect.isroutine(getattr(member, word, None))]
    return _directive(f"{module.__name__}.{name}", members=methods, inherited_members=methods)


def _directive(path: str, **options: Any) -> str:
    return f"::: {path}\n    options: {options}"


def _address(title: str) -> str:
    return f"reference/{title.removeprefix('jdpp.').split()[0].lower()}.md"


def on_files(files: Files, config: MkDocsConfig) -> Files:
    home = (ROOT / "README.md").read_text(encoding="utf-8").replace("](docs/", "](")
    files.append(File.generated(config, "index.md", content=home))
    for name in ("LICENSE", "CITATION.cff", "CHANGELOG.md"):
        files.append(File.generated(config, name, abs_src_path=str(ROOT / name)))
    pages = reference_pages()
    for title, content in pages.items():
        files.append(File.generated(config, _address(title), content=content))
    [section] = [entry for entry in config.nav if isinstance(entry, dict) and "Reference" in entry]
    section["Reference"] += [{title: _address(title)} for title in pages]
    return files


def on_page_content(content: str, **_: Any) -> str:
    """Browsers render MathML themselves, so formulas need no script and no network."""

    def mathml(match: re.Match) -> str:
        formula = convert(html.unescape(match[2]), display="block" if match[1] == "div" else "inline")
        return f'<{match[1]} class="formula">{formula}</{match[1]}>'

    content = re.sub(r'<(div|span) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', mathml, content, flags=re.DOTALL)
    # Docstrings are also read in a terminal, so they write a subscript as in L_A.
    code_or_subscript = r"<code.*?</code>|<[^>]*>|\b([A-Z])_([A-Z]|[ijν]{1,2})(?![a-zA-Z_])"
    return re.sub(code_or_subscript, lambda m: f"{m[1]}<sub>{m[2]}</sub>" if m[1] else m[0], content, flags=re.DOTALL)
