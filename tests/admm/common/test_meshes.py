import pytest

from tests.helpers import finish, start


@pytest.mark.slow
def test_every_function_matches_one_device_and_keeps_the_sharding(tmp_path):
    output = finish(start("-m", "tests.admm.common.sharded", tmp_path, devices=4))
    assert output.endswith("checked\n"), output
