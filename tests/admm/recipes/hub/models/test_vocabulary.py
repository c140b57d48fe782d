import pytest
import tokenizers
import torch
import transformers

from admm.jobs.errors import UserError
from admm.recipes.hub.models import loading, vocabulary
from tests.admm.recipes.hub import tiny

pytestmark = pytest.mark.slow

PIECES = ["да", "cat", "猫", "s", "λ", "犬", "7", "über", "нет"]
# The one Chinese letter is too rare to keep its script.
CORPORA = [["cats 7"] * 500 + ["猫 cat"], ["λ"]]


def unigram():
    pieces = ["<s>", "<pad>", "</s>", "<unk>", "▁", *PIECES, "<mask>"]
    tokenizer = transformers.XLMRobertaTokenizer(vocab=[(piece, -1.0) for piece in pieces])
    return tokenizer, transformers.XLMRobertaConfig(**tiny.SIZES)


def word_pieces():
    pieces = [*PIECES, "##s", "[UNK]", "[CLS]", "[SEP]", "[MASK]", "[PAD]"]
    numbers = {piece: number for number, piece in enumerate(pieces)}
    config = transformers.BertConfig(**tiny.SIZES, pad_token_id=numbers["[PAD]"])
    return transformers.BertTokenizer(vocab=numbers, do_lower_case=False), config


@pytest.mark.parametrize("make", [unigram, word_pieces])
def test_the_copy_lacks_other_scripts_and_gives_the_same_states(make, tmp_path):
    whole, small = tmp_path / "whole", tmp_path / "small"
    tokenizer, config = make()
    tokenizer.save_pretrained(whole)
    transformers.AutoModel.from_config(config).save_pretrained(whole)
    (whole / "vocab.txt").write_text("stale")
    small.mkdir()
    source = loading.open_source(str(whole))
    vocabulary.check(source)
    vocabulary.trimmed(source, CORPORA, small)

    trimmed = transformers.AutoTokenizer.from_pretrained(small)
    assert tokenizer.get_vocab().keys() - trimmed.get_vocab().keys() == {"да", "нет", "犬"}
    assert not (small / "vocab.txt").exists()
    texts, states = ["über cats λ 7 ?", "猫"], []
    for folder in (whole, small):
        inputs = transformers.AutoTokenizer.from_pretrained(folder)(texts, padding=True)
        model = transformers.AutoModel.from_pretrained(folder)
        states.append(model(**inputs.convert_to_tensors("pt")).last_hidden_state)
    assert torch.equal(*states) and len(model.get_input_embeddings().weight) == len(trimmed)
    assert trimmed.unk_token_id in trimmed("да")["input_ids"]
    # Servers read tokenizer.json without transformers.
    alone = tokenizers.Tokenizer.from_file(str(small / "tokenizer.json"))
    assert alone.encode(texts[0]).ids == trimmed(texts[0])["input_ids"]


def test_a_language_model_is_refused(tmp_path):
    config = transformers.BertConfig(**tiny.SIZES, is_decoder=True)
    source = loading.open_source(str(tiny.saved(tmp_path, transformers.BertLMHeadModel, config)))
    with pytest.raises(UserError, match="takes an encoder"):
        vocabulary.check(source)
