import pytest

from experiments.benchmarks import llama_cpp
from experiments.host.errors import UserError


def test_no_scored_passage_is_calibrated_on():
    text = "".join(map(chr, range(0x10000, 0x10000 + 48_000)))  # No character comes twice.
    scored, rest = (set(own) - {"\n"} for own in llama_cpp.passages(text))
    assert not scored & rest and scored | rest == set(text) and len(scored) == 16 * 1500


def test_it_names_what_it_lacks():
    with pytest.raises(UserError, match="--gguf"):
        llama_cpp.measure([])
