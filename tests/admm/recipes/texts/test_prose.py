import json

import pytest
import tokenizers

from admm.recipes.llama.tokenizer import from_json
from admm.recipes.texts import prose


def test_a_long_line_is_cut_between_words():
    assert prose.pieces("a b  c d e f g", 4) == ["a b  c", "d e f", "g"]
    assert prose.pieces("我用JAX写了模型", 4) == ["我用JAX", "写了模", "型"]
    # Each of these Thai syllables is a letter with two marks, which cannot stand alone.
    assert prose.pieces("ที่" * 4, 4) == ["ที่" * 3, "ที่"]


@pytest.mark.parametrize("side", ["right", "left"])
@pytest.mark.parametrize("gap", [" ", " " * 300, ""])
def test_clipping_changes_no_token(rng, side, gap):
    words = list("一二三四五六七八") if gap == "" else ["a", "bb", "ccc", "d" * 40]
    vocabulary = {word: number for number, word in enumerate(["[UNK]", *words])}
    tokenizer = tokenizers.Tokenizer(tokenizers.models.WordPiece(vocabulary, unk_token="[UNK]"))
    tokenizer.normalizer = tokenizers.normalizers.BertNormalizer()
    tokenizer.pre_tokenizer = tokenizers.pre_tokenizers.BertPreTokenizer()
    encode = from_json(json.loads(tokenizer.to_str()), "").encode  # In any series of tokenizers.
    kept = slice(8) if side == "right" else slice(-8, None)
    text = gap.join(rng.choice(words, 2000))

    clipped = prose.clipped(text, 8, side)
    assert len(clipped) < len(text) / 3
    assert encode(clipped)[kept] == encode(text)[kept]
    assert prose.clipped("a bb ", 8, side) == "a bb "
