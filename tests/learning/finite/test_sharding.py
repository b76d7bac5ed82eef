"""Data parallelism. The device count is fixed at start-up, so the work runs in a process of its own."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import NamedSharding, PartitionSpec

import jdpp
from jdpp.learning import fit, fit_low_rank
from tests.isolated import run_python


def on_four_devices():
    jax.config.update("jax_enable_x64", True)
    masks = np.random.default_rng(0).uniform(size=(300, 3)) < 0.4
    mesh = jax.make_mesh((4,), ("batch",))
    sharding = NamedSharding(mesh, PartitionSpec("batch"))
    devices = set()

    def build(log_odds):
        if jax.sharding.get_abstract_mesh().manual_axes:
            jax.debug.callback(lambda index: devices.add(int(index)), jax.lax.axis_index("batch"))
        return jdpp.LEnsemble(jnp.diag(jnp.exp(log_odds)) + 0.3)

    # 30 does not divide among four devices.
    options = {"batch_size": 30, "max_steps": 20}
    for run in (
        lambda **more: fit(build, np.zeros(3), masks, **options, **more),
        lambda **more: fit_low_rank(jax.random.key(0), masks, 1, skew_rank=2, **options, **more),
    ):
        alone = run()
        with jax.set_mesh(mesh):
            shared = run(sharding=sharding)
        assert len(alone.history) == 21
        for first, second in zip(jax.tree.leaves(alone[:2]), jax.tree.leaves(shared[:2]), strict=True):
            np.testing.assert_allclose(first, second, rtol=1e-9, atol=1e-12)
    print(*sorted(devices))


@pytest.mark.slow
def test_four_devices_give_the_result_of_one():
    assert run_python(__file__, devices=4).split() == ["0", "1", "2", "3"]


def test_only_the_batch_axis_can_be_split():
    sharding = NamedSharding(jax.make_mesh((1,), ("batch",)), PartitionSpec(None, "batch"))
    with pytest.raises(ValueError, match="batch axis and no other"):
        fit_low_rank(jax.random.key(0), [[0]], 1, sharding=sharding)


if __name__ == "__main__":
    on_four_devices()
