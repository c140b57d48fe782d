import pytest

from tests.helpers import finish, start


@pytest.mark.parametrize("kind", ["Auto", "Explicit"])
@pytest.mark.slow
def test_every_function_matches_one_device_and_keeps_the_sharding(tmp_path, kind):
    output = finish(start("-m", "tests.admm.common.sharded", kind, tmp_path, devices=4))
    assert output.endswith("checked\n"), output
