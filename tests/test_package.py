"""The shape of the package: its layers, its public names and its extras."""

import ast
import graphlib
import re
import sys
from collections import defaultdict
from importlib import import_module

import pytest

from tests.isolated import ROOT, run_python

# A module may import from its own group and from those after it.
LAYERS = [
    {"plot", "numpyro", "check", "_storage"},
    {"_tables"},
    {"learning"},
    {"flat", "graphs", "nonsymmetric", "continuous", "ensembles", "estimation", "_select"},
    {"_sampling", "_greedy", "gibbs"},
    {"_operations"},
    {"_sketching"},
    {"_processes", "_subset"},
    {"_matrices", "kernels"},
    {"_numerics"},
    {"_base"},
]
DEPTH = {name: depth for depth, names in enumerate(LAYERS) for name in names}
SOURCES = [path for path in (ROOT / "jdpp").rglob("*.py") if path != ROOT / "jdpp" / "__init__.py"]
# Without the plain JAX that the check of speed compares with.
LIBRARY = [path for path in SOURCES if path.name != "_by_hand.py"]


def imported_parts(path):
    """The top-level parts of jdpp that a file imports. The package itself counts as its highest layer."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            for parts in ((prefix + alias.name).split(".") for alias in node.names):
                if parts[0] == "jdpp":
                    yield parts[1] if parts[1:] and parts[1] in DEPTH else "plot"


def test_imports_go_one_way():
    upward = [
        (str(path), part) for path in SOURCES for part in imported_parts(path) if DEPTH[part] < DEPTH[part_of(path)]
    ]
    assert not upward


def part_of(path):
    return path.relative_to(ROOT / "jdpp").parts[0].removesuffix(".py")


def test_samplers_greedy_search_and_chains_do_not_import_each_other():
    siblings = {"_sampling", "_greedy", "gibbs"}
    pairs = {(part_of(path), part) for path in SOURCES for part in imported_parts(path)}
    assert not [pair for pair in pairs if len(siblings & set(pair)) == 2]


def test_no_package_uses_the_underscore_members_of_another():
    defined, used = defaultdict(set), defaultdict(set)
    for path in SOURCES:
        part = part_of(path)
        for node in ast.walk(ast.parse(path.read_text())):
            match node:
                case ast.FunctionDef(name=name) | ast.Name(id=name, ctx=ast.Store()):
                    defined[part].add(name)
                case ast.Attribute(attr=name, ctx=context):
                    (defined if isinstance(context, ast.Store) else used)[part].add(name)
                case ast.ImportFrom(module=module, names=names) if module.startswith("jdpp."):
                    folder = ROOT.joinpath(*module.split("."))
                    if module.split(".")[1] != part:
                        used[part] |= {alias.name for alias in names if not (folder / f"{alias.name}.py").exists()}
    # Those of named tuples, and any that start with two underscores, are Python's own.
    is_private = re.compile(r"_(?!_|replace$|fields$|asdict$)").match
    assert not [(part, name) for part in used for name in used[part] - defined[part] if is_private(name)]


def test_control_flow_goes_through_the_wrappers_that_shard_map_needs():
    raw = re.compile(r"(?<!`)lax\.(while_loop|scan|fori_loop|cond|switch)\(")
    assert [path.name for path in LIBRARY if raw.search(path.read_text())] == ["loops.py"]


def test_only_the_guarded_wrappers_call_lapack():
    routine = re.compile(r"(jnp|lax|scipy)\.linalg\.(?!norm)|from jax\.scipy\.linalg import (?!block_diag)")
    offenders = [path.name for path in LIBRARY if routine.search(path.read_text()) and path.parent.name != "_numerics"]
    assert not offenders


def test_importing_needs_no_extra_and_changes_no_setting():
    script = (
        "import sys, jax; before = dict(jax.config.values); import jdpp;"
        "print(jax.config.values == before, {'matplotlib', 'numpyro', 'sklearn'} & set(sys.modules))"
    )
    assert run_python("-c", script).strip() == "True set()"


@pytest.mark.parametrize(("extra", "needed"), [("plot", "matplotlib"), ("numpyro", "numpyro")])
def test_a_missing_extra_says_what_to_install(extra, needed, monkeypatch):
    for name in [name for name in sys.modules if name.split(".")[0] == needed] + [needed]:
        monkeypatch.setitem(sys.modules, name, None)
    monkeypatch.delitem(sys.modules, f"jdpp.{extra}", raising=False)
    with pytest.raises(ModuleNotFoundError, match=rf"jdpp\[{extra}\]"):
        import_module(f"jdpp.{extra}")


def test_no_state_stands_outside_the_values():
    """Beside the public `dense_limit`, one context says how to compile."""
    holders = {path.stem for path in SOURCES if re.search(r"make_user_context|ContextVar|weakref", path.read_text())}
    assert holders == {"compilation", "limit"}


def test_no_private_part_of_jax_is_used():
    assert not [path.name for path in [*SOURCES, ROOT / "conftest.py"] if "jax._src" in path.read_text()]


@pytest.mark.parametrize("part", ["_sampling", "_processes"])
def test_no_import_cycle(part):
    def imports(path):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom):
                yield from (node.module, *(f"{node.module}.{alias.name}" for alias in node.names))

    graph = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts): set(imports(path))
        for path in SOURCES
        if part_of(path) == part
    }
    assert set(graph) <= set(graphlib.TopologicalSorter(graph).static_order())


def test_the_folders_of_continuous_import_one_way():
    order = ["_summaries", "_models", "_samplers", "_likelihoods", "_bases", "_windows"]
    for depth, folder in enumerate(order):
        text = "".join(path.read_text() for path in (ROOT / "jdpp" / "continuous" / folder).glob("*.py"))
        assert not set(re.findall(r"jdpp\.continuous\.(\w+)", text)) & set(order[:depth]), folder


def test_one_module_knows_the_versions_of_jax():
    differing = re.compile(r"jax\.enable_x64|jax\.__version__|pcast|pvary|jax\.experimental")
    assert [path.name for path in SOURCES if differing.search(path.read_text())] == ["versions.py"]
