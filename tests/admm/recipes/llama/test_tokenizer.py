from admm.recipes.llama import tokenizer


def test_of_equal_scores_the_leftmost_pair_is_joined():
    tokens = ["<unk>", "bc", "ab", "a", "b", "c", "▁"]
    fields = {"model": "llama", "tokens": tokens, "scores": [-1000.0] * len(tokens)}
    assert [tokens[i] for i in tokenizer.from_gguf(fields, "").encode("abc")] == ["▁", "ab", "c"]
