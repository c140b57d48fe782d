"""Tiny random models of each kind, and files of texts for them."""

import json

import numpy as np
import torch
import transformers

WORDS = [f"w{number}" for number in range(40)]
TOKENS = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", "##s", *WORDS]
SIZES = {
    "vocab_size": len(TOKENS),
    "hidden_size": 16,
    "num_hidden_layers": 1,
    "num_attention_heads": 4,
    "intermediate_size": 64,
    "initializer_range": 0.3,
}
TAGS = dict(enumerate(["O", "B-PER", "I-PER", "B-LOC"]))


def saved(folder, kind, config, **tokenizer_options):
    torch.manual_seed(0)
    kind(config).save_pretrained(folder)
    if hasattr(config, "vocab_size"):
        vocabulary = {token: number for number, token in enumerate(TOKENS)}
        transformers.BertTokenizer(vocab=vocabulary, **tokenizer_options).save_pretrained(folder)
    else:
        size = {"height": 16, "width": 16}
        settings = {"image_processor_type": "ViTImageProcessor", "size": size}
        (folder / "preprocessor_config.json").write_text(json.dumps(settings))
    return folder


def bert(folder, head="SequenceClassification", **settings):
    kind = getattr(transformers, f"BertFor{head}" if head else "BertModel")
    return saved(folder, kind, transformers.BertConfig(**SIZES, **settings))


def with_modules(folder, modules, settings=(), text_settings=(), **tokenizer_options):
    """Saves a BERT and these modules in the layout that all releases of the library read."""
    saved(folder, transformers.BertModel, transformers.BertConfig(**SIZES), **tokenizer_options)
    listed = [{"name": "0", "path": "", "type": "sentence_transformers.models.Transformer"}]
    for number, module in enumerate(modules, 1):
        kind = type(module).__name__
        (path := folder / f"{number}_{kind}").mkdir()
        module.save(str(path))
        listed.append(
            {"name": str(number), "path": path.name, "type": f"sentence_transformers.models.{kind}"}
        )
    (folder / "modules.json").write_text(json.dumps(listed))
    (folder / "config_sentence_transformers.json").write_text(json.dumps(dict(settings)))
    (folder / "sentence_bert_config.json").write_text(json.dumps(dict(text_settings)))
    return folder


def sentences(count, seed, longest=8):
    rng = np.random.default_rng(seed)
    return [" ".join(rng.choice(WORDS, rng.integers(3, longest + 1))) for _ in range(count)]


def write_texts(path, count=120):
    rows = [f"{text},{'good' if len(text) % 2 else 'BAD'}" for text in sentences(count, 0)]
    path.write_text("\n".join(["text,label", *rows]))
    return path


def write_pairs(path, count=100):
    """Each passage has two queries."""
    queries, passages = sentences(count, 1, longest=4), 2 * sentences(count // 2, 2, longest=14)
    path.write_text(
        "\n".join(["query,passage", *map(",".join, zip(queries, passages, strict=True))])
    )
    return path
