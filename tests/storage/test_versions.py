"""Files of every version load whole, for ever."""

import inspect
import json

import jax
import numpy as np
import pytest

import jdpp
from jdpp._base.pytree import Pytree
from jdpp._greedy.blocked import _Listed
from jdpp._matrices import Matrix
from jdpp._select.cosine import Cosine
from jdpp._storage import container, schema
from tests.storage import pin
from tests.storage.compare import assert_same

VERSIONS = range(1, schema.VERSION + 1)


def types_in(node):
    if isinstance(node, dict):
        return ({node["type"]} if node.get("kind") == "object" else set()) | types_in(list(node.values()))
    return set().union(*map(types_in, node)) if isinstance(node, list) else set()


def subclasses(kind):
    own = [child for child in kind.__subclasses__() if child.__module__.startswith("jdpp.")]
    return set(own).union(*map(subclasses, own))


def test_no_type_has_changed_without_a_new_version():
    recorded = json.loads((pin.FOLDER / f"{schema.VERSION}.json").read_text())
    assert pin.current_schema() == recorded, "See tests/storage/pin.py: a changed type needs a migration."
    assert set(schema.MIGRATIONS) == set(VERSIONS[:-1])


def test_every_class_that_a_user_can_hold_is_saved_or_refused_on_purpose():
    modules = [jdpp, *filter(inspect.ismodule, (getattr(jdpp, name) for name in jdpp.__all__))]
    public = {getattr(module, name) for module in modules for name in module.__all__ if name[0].isupper()}
    roots = {kind for kind in public if isinstance(kind, type) and issubclass(kind, Pytree)}
    roots |= {Matrix, jdpp.kernels.Gaussian.__base__}
    held = roots.union(*map(subclasses, roots))
    # Base classes have no instances of their own, Radial holds a user's function, and the others are never returned.
    concrete = {kind for kind in held if not subclasses(kind)} - {jdpp.kernels.Radial, Cosine, _Listed}
    unknown = {kind for kind in concrete - set(schema.NAMES) if not issubclass(kind, tuple(schema.TRANSIENT))}
    assert not unknown, "Add them to jdpp/_storage/schema.py and to tests/storage/pin.py, and run that."


@pytest.mark.parametrize("version", VERSIONS)
def test_the_file_of_each_version_loads_whole(version, tmp_path):
    path = pin.FOLDER / f"{version}.jdpp"
    manifest, *_ = container.read(path)
    assert manifest["version"] == version
    assert types_in(manifest) == set(json.loads(path.with_suffix(".json").read_text()))
    content = jdpp.load(path)
    assert_same(content["plain"], pin.plain_values())
    for name, expected in content["results"].items():
        np.testing.assert_allclose(pin.PROBES[name](content["objects"][name]), expected, 1e-7, 1e-12, err_msg=name)
    jdpp.save(tmp_path / "again", content)
    assert_same(jdpp.load(tmp_path / "again"), content)
    if version == schema.VERSION:
        assert (tmp_path / "again").read_bytes() == path.read_bytes()


def test_far_points_of_version_2_keep_their_digits():
    """That release saved Gram(Gaussian(30.0), 1.7e9 + 30 * np.arange(6.0)) in float32."""
    with jax.enable_x64(False):
        row = jdpp.as_dense(jdpp.load(pin.FOLDER / "2-far-points.jdpp"))[0]
    np.testing.assert_allclose(row, np.exp(-(np.arange(6) ** 2) / 2), rtol=1e-5)


def test_migrations_run_in_order(tmp_path, monkeypatch):
    fields = {"basis": {"kind": "float", "value": "1.0"}}
    container.write(tmp_path / "old", {"version": 1, "root": {"kind": "object", "type": "Span", "fields": fields}}, [])
    migrations = {
        1: lambda name, old: ("Projection", {"columns": old["basis"] + 1}),
        2: lambda name, old: (name, {"V": old["columns"] * 3}),
    }
    monkeypatch.setattr(schema, "VERSION", 3)
    monkeypatch.setattr(schema, "MIGRATIONS", migrations)
    assert jdpp.load(tmp_path / "old").V == 6
