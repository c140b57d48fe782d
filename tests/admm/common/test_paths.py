"""How leaves are named in messages."""

import numpy as np

from admm.common import paths


def test_a_list_of_layers_names_even_a_bare_array():
    assert paths.listed(paths.named(np.ones((2, 2)))) == "the array"
    assert paths.listed(["params/a/kernel", "b/kernel[2]", "c"], most=2) == "a, b[2] and 1 more"
