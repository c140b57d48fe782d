import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx

import admm
from tests.helpers import finish, start


def test_a_whole_nnx_state_round_trips_and_its_pruned_table_counts(tmp_path):
    def build(seed):
        rngs = nnx.Rngs(seed)
        return nnx.Dict(embed=nnx.Embed(16, 8, rngs=rngs), drop=nnx.Dropout(0.5, rngs=rngs))

    old, new = build(0), build(1)
    nnx.update(old, admm.project(nnx.state(old), {"embed/embedding": 13}))
    admm.save(tmp_path / "state.npz", nnx.state(old))
    nnx.update(new, admm.load(tmp_path / "state.npz", like=nnx.state(new)))
    run = nnx.jit(lambda m: m.drop(1 + m.embed(jnp.arange(16))))
    np.testing.assert_array_equal(run(new), run(old))
    assert admm.summary(nnx.state(new)).total[:2] == (128, 13)


@pytest.mark.slow
def test_the_state_is_sharded_by_flaxs_recipes(tmp_path):
    assert finish(start("-m", "tests.admm.interop.partitioned", tmp_path, devices=4)).endswith(
        "checked\n"
    )
