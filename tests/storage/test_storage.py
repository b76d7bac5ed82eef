import collections
import os
import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jdpp
from jdpp._storage import container, schema
from tests import zoo
from tests.storage.compare import assert_same


@pytest.fixture
def path(tmp_path):
    return tmp_path / "object.jdpp"


def test_every_process_comes_back_bit_for_bit(path, dtype):
    processes = {name: zoo.process(name, dtype)[0] for name in zoo.ALL}
    jdpp.save(path, processes)
    loaded = jdpp.load(str(path))
    assert_same(loaded, processes)
    assert jax.tree.structure(loaded) == jax.tree.structure(processes)


def test_a_stack_of_processes_and_foreign_byte_order(path):
    stack = jax.vmap(lambda x: jdpp.LEnsemble(jdpp.Gram(jdpp.kernels.Gaussian(), x)))(np.ones((2, 3, 2)))
    jdpp.save(path, (stack, np.array([1.5, 2], ">f8")))
    assert_same(jdpp.load(path), (stack, np.array([1.5, 2])))


def test_float64_is_never_rounded_silently(path):
    jdpp.save(path, (jdpp.LEnsemble([[0.1]]), np.array([0.1]), jnp.arange(2)))
    with jax.enable_x64(False):
        with pytest.raises(jdpp.PrecisionError, match=r"float64.*jax_enable_x64.*downcast=True"):
            jdpp.load(path)
        dpp, host, integers = jdpp.load(path, downcast=True)
    assert_same(np.asarray(dpp.L), np.array([[0.1]], np.float32))
    assert host[0] == 0.1 and integers.tolist() == [0, 1]


@pytest.mark.parametrize("value", [1e300, 2**40])
def test_downcast_never_overflows(path, value):
    jdpp.save(path, jnp.array([value]))
    with jax.enable_x64(False), pytest.raises(jdpp.PrecisionError, match="too large"):
        jdpp.load(path, downcast=True)


def test_float32_stays_float32_in_64_bit_mode(path):
    with jax.enable_x64(False):
        jdpp.save(path, jdpp.kernels.Gaussian(0.1))
    scale = jdpp.load(path).lengthscale
    assert scale.dtype == np.float32 and scale == np.float32(0.1)


def test_every_changed_byte_and_every_cut_is_noticed(path):
    jdpp.save(path, jdpp.LEnsemble([[2.0]]))
    whole = path.read_bytes()
    changed = [whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :] for at in range(len(whole))]
    for content in [*changed, *(whole[:at] for at in range(len(whole))), whole + b"\n"]:
        path.write_bytes(content)
        with pytest.raises(ValueError, match="damaged"):
            jdpp.load(path)


@pytest.mark.parametrize(
    ("manifest", "message"),
    [
        ({"version": schema.VERSION + 1}, "newer jdpp"),
        ({"version": 1, "root": {"kind": "object", "type": "os.getcwd", "fields": {}}}, "'os.getcwd'.*newer"),
        ({"version": 1, "root": {"kind": "numpy_array", "dtype": "object"}}, "'object'.*newer"),
        ({"version": 1, "root": {"kind": "object", "type": "Projection", "fields": {}}}, "damaged.*fields"),
        ({"version": 1, "root": {"kind": "numpy_array", "dtype": "int8", "shape": [9], "offset": 0}}, "damaged"),
        ([], "damaged.*no version"),
    ],
)
def test_a_whole_file_with_unknown_content(path, manifest, message):
    container.write(path, manifest, [])
    with pytest.raises(ValueError, match=message):
        jdpp.load(path)


def test_a_foreign_file(path):
    path.write_text("x,y\n1,2\n")
    with pytest.raises(ValueError, match=r"not a file of jdpp\.save.*read_points"):
        jdpp.load(path)


def dot(x, y):
    return x * y


def cycle():
    items = []
    items.append(items)
    return items


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jdpp.LEnsemble(jdpp.Gram(dot, [1.0])), r"obj\.L\.kernel: it is the callable dot.*as_dense"),
        (lambda: {"k": jdpp.kernels.Radial(np.cos)}, r"obj\['k'\]: it is the callable cos"),
        (lambda: [jdpp.prepare(jdpp.Projection([[1.0]]))], r"obj\[0\].*prepared sampler"),
        (lambda: collections.namedtuple("LikelihoodForm", "a")(1), "cannot hold a LikelihoodForm"),
        (lambda: np.array([None]), "arrays of object"),
        (cycle, "contains itself"),
    ],
)
def test_a_refusal_names_the_part_and_keeps_the_old_file(path, make, message):
    jdpp.save(path, "old")
    with pytest.raises((TypeError, ValueError), match=message):
        jdpp.save(path, make())
    assert jdpp.load(path) == "old" and os.listdir(path.parent) == [path.name]


def test_a_failed_write_keeps_the_old_file(path, monkeypatch):
    def full(_):
        raise OSError("No space left")

    jdpp.save(path, "old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        jdpp.save(path, "new")
    assert jdpp.load(path) == "old" and os.listdir(path.parent) == [path.name]


def test_saving_keeps_links_and_permissions(path):
    jdpp.save(path, "old")
    path.chmod(0o600)
    link = path.with_name("link")
    link.symlink_to(path)
    jdpp.save(link, "new")
    assert link.is_symlink() and jdpp.load(path) == "new" and path.stat().st_mode & 0o777 == 0o600


def test_misuse(path):
    with pytest.raises(TypeError, match="traced"):
        jax.jit(lambda x: jdpp.save(path, x))(1.0)
    with pytest.raises(TypeError, match="path first"):
        jdpp.save(jdpp.LEnsemble([[1.0]]), path)
    with pytest.raises(FileNotFoundError, match="does not exist"):
        jdpp.save(path / "below", 1)
    with pytest.raises(IsADirectoryError):
        jdpp.save(path.parent, 1)


def strings(values):
    return {"kind": "numpy_array", "dtype": "str", "shape": [len(values)], "strings": values}


def write_list(path, items, data=b""):
    container.write(path, {"version": 1, "root": {"kind": "list", "items": items}}, [memoryview(data)])


@pytest.mark.parametrize("kind", ["numpy_array", "array", "key"])
@pytest.mark.parametrize("second", [0, 4, -8])
def test_bytes_serve_one_array_only(path, kind, second):
    node = {"kind": kind, "dtype": "uint32", "shape": [2], "weak": False, "generator": "threefry2x32"}
    write_list(path, [{**node, "offset": 0}, {**node, "offset": second}], bytes(16))
    with pytest.raises(ValueError, match=f"damaged.*starts at byte {second}"):
        jdpp.load(path)


@pytest.mark.parametrize(
    ("items", "error", "message"),
    [
        ([strings(["a" * 50_000] + [""] * 50_000)], jdpp.LimitError, "50001 strings.*max_string_bytes"),
        ([strings(["a" * 1000] + [""] * 1000)] * 100, jdpp.LimitError, "max_string_bytes"),
        ([strings([["a" * 50_000] + [""] * 50_000])], ValueError, "damaged.*something else"),
        ([{"kind": "array", "dtype": "int8", "shape": [2**40], "offset": 0}], ValueError, "damaged"),
        ([{"kind": "array", "dtype": "int8", "shape": [9] * 1000, "offset": 0}], ValueError, "damaged.*shape"),
    ],
)
def test_a_small_file_cannot_claim_much_memory(path, items, error, message):
    write_list(path, items)
    tracemalloc.start()
    try:
        with pytest.raises(error, match=message):
            jdpp.load(path)
        assert tracemalloc.get_traced_memory()[1] < 2**26 + 120 * path.stat().st_size
    finally:
        tracemalloc.stop()


def test_uneven_strings_still_load(path):
    values = ["a" * 5000] + [""] * 4000
    write_list(path, [strings(values)])
    with pytest.raises(jdpp.LimitError, match="at least 80020000 bytes"):
        jdpp.load(path)
    assert jdpp.load(path, max_string_bytes=80020000)[0].tolist() == values
    jdpp.save(path, np.array(values))
    assert jdpp.load(path).tolist() == values


def test_loading_compiles_nothing_for_a_new_shape(path, caplog):
    node = {"kind": "array", "dtype": "uint32", "shape": [0, 977, 2], "offset": 0, "weak": False}
    write_list(path, [node, {**node, "kind": "key", "shape": [0, 983, 2], "generator": "threefry2x32"}])
    with jax.log_compiles():
        assert [array.shape for array in jdpp.load(path)] == [(0, 977, 2), (0, 983)]
    assert "Compiling" not in caplog.text
