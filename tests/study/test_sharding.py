"""A batch of fits over several devices, in each of JAX's three ways."""

PROGRAM = """
import jax, numpy as np, jaxfcf as fcf

jax.config.update("jax_enable_x64", True)
panels = np.random.default_rng(0).normal(size=(3, 4, 16, 16))
panels[2, 1, 3, 4] = np.nan  # so that the devices take different numbers of EM steps

def effect(y, d, x):
    estimate = fcf.fit(y, d, x, factors=fcf.PCA(1), augment=False).ame()
    return estimate.value, estimate.se

wanted = np.array([effect(*panel) for panel in panels.swapaxes(0, 1)]).T
kinds = jax.sharding.AxisType
for kind, by_hand in ((kinds.Auto, False), (kinds.Explicit, False), (kinds.Auto, True)):
    with jax.set_mesh(jax.make_mesh((2,), ("panels",), axis_types=(kind,))):
        split, batch = jax.P("panels"), jax.vmap(effect)
        if by_hand:
            batch = jax.shard_map(batch, in_specs=split, out_specs=split)
        arrays = jax.device_put(list(panels), split)
        compiled = jax.jit(batch).lower(*arrays).compile()
        found = compiled(*arrays)
    assert " all-gather(" not in compiled.as_text(), (kind, by_hand)
    assert found[0].addressable_shards[0].data.shape == (2,)
    np.testing.assert_allclose(found, wanted, rtol=1e-9)
"""


def test_a_sharded_batch_gathers_nothing_and_gives_the_direct_fits(start_python):
    process = start_python(PROGRAM, JAX_NUM_CPU_DEVICES="2")
    errors = process.stderr.read()
    assert process.wait() == 0, errors
