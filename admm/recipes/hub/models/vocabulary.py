"""--trim_vocabulary: a copy of a model's folder, without the tokens of other scripts.

The run then takes that copy for the dense model. It keeps every token that the user's texts use. A
tokenizer chooses the best split into the tokens that it has, so it splits those texts as before.
"""

import collections
import json
import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import safetensors.torch
from fontTools import unicodedata

from admm.jobs.errors import UserError
from admm.recipes.hub.models import loading
from admm.recipes.hub.models.loading import Source

_LEAST_SHARE = 0.001  # Of a text's letters. A rarer script is that of a few quoted names.
_OF_NO_SCRIPT = {"Zyyy", "Zinh"}  # Unicode's codes for digits, punctuation, accents and such.
_TOKENIZER, _SETTINGS = "tokenizer.json", "tokenizer_config.json"
_PROMPTS = "config_sentence_transformers.json"
# These hold the old vocabulary once more. transformers needs none of them beside tokenizer.json.
_OTHER_VOCABULARIES = ("*.model", "vocab.*", "unigram.json", "added_tokens.json")


def check(source: Source) -> None:
    """Refuses a model whose vocabulary cannot be trimmed. It needs no weights."""
    backend = getattr(loading.tokenizer(source), "backend_tokenizer", None)
    kind = type(backend.model).__name__ if backend else ""
    has_row_for_each_token_in_head = source.architecture.endswith(("LM", "LMHeadModel"))
    if kind not in ("Unigram", "WordPiece") or has_row_for_each_token_in_head:
        raise UserError(
            "--trim_vocabulary takes an encoder whose tokenizer is Unigram or WordPiece, "
            f"which {source.name} is not. Leave that flag out."
        )


def trimmed(source: Source, corpora: Sequence[list[str]], folder: Path) -> Source:
    """Writes the copy into an empty `folder`. Each corpus is a list of texts."""
    tokenizer = loading.tokenizer(source)
    if (source.folder / _PROMPTS).exists():
        corpora = [*corpora, list(_read(source.folder / _PROMPTS).get("prompts", {}).values())]
    texts = [text for corpus in corpora for text in corpus]
    old_ids = tokenizer(texts, verbose=False)["input_ids"]
    scripts = set().union(*map(_main_scripts, corpora))

    config = _read(source.folder / "config.json")
    named_ids = {key: config[key] for key in config if key.endswith("_token_id")}
    needed = set().union(*old_ids, tokenizer.added_tokens_decoder, named_ids.values())
    kept = []
    for token, number in tokenizer.get_vocab().items():
        if number in needed or scripts.issuperset(_scripts(token)):
            kept.append(number)
    new_id = {old: new for new, old in enumerate(sorted(kept))}

    _copy_with_rows(source, list(new_id), folder)
    config |= {key: new_id.get(number, number) for key, number in named_ids.items()}
    _write(folder / "config.json", config | {"vocab_size": len(kept)})
    _write(
        folder / _TOKENIZER, _renumbered(json.loads(tokenizer.backend_tokenizer.to_str()), new_id)
    )
    if (folder / _SETTINGS).exists():
        settings = _read(folder / _SETTINGS)
        settings.pop("added_tokens_decoder", None)  # tokenizer.json has them, with their new ids.
        _write(folder / _SETTINGS, settings)

    copy = loading.open_source(str(folder))._replace(name=source.name)
    new_ids = loading.tokenizer(copy)(texts, verbose=False)["input_ids"]
    if new_ids != [[new_id[number] for number in row] for row in old_ids]:
        raise UserError(
            f"The tokenizer of {source.name} would split your texts in another way once it is "
            "trimmed. Leave out --trim_vocabulary."
        )
    names = ", ".join(sorted(map(unicodedata.script_name, scripts)))
    print(f"Keeping {len(kept):,} of {len(tokenizer):,} tokens, for the scripts: {names}.")
    return copy


def _scripts(text: str) -> list[str]:
    """Returns the script of each letter."""
    return [code for code in map(unicodedata.script, text) if code not in _OF_NO_SCRIPT]


def _main_scripts(corpus: list[str]) -> set[str]:
    letters: collections.Counter[str] = collections.Counter()
    for character, count in collections.Counter("".join(corpus)).items():
        letters.update(dict.fromkeys(_scripts(character), count))
    return {code for code, count in letters.items() if count >= _LEAST_SHARE * letters.total()}


def _copy_with_rows(source: Source, rows: list[int], folder: Path) -> None:
    """Copies the model's files. Its table of tokens keeps only these rows."""
    table = loading.table_name(loading.skeleton(source))
    files = set(source.files)
    for module in loading.module_folders(source):
        files.update(path for path in module.glob("*") if path.is_file())
    for path in files:
        target = folder / path.relative_to(source.folder)
        target.parent.mkdir(parents=True, exist_ok=True)
        if path.suffix == ".safetensors" and path.parent == source.folder:
            tensors = safetensors.torch.load_file(path)
            # A name in the file may have a prefix, such as "bert.".
            tensors |= {name: tensors[name][rows] for name in tensors if name.endswith(table)}
            safetensors.torch.save_file(tensors, target, {"format": "pt"})
        elif not any(map(path.match, _OTHER_VOCABULARIES)):
            shutil.copyfile(path, target)


def _renumbered(tokenizer: dict[str, Any], new_id: dict[int, int]) -> dict[str, Any]:
    """Edits the content of a tokenizer.json."""
    model = tokenizer["model"]
    if model["type"] == "Unigram":  # A token's id is its place in the list.
        model["vocab"] = [entry for old, entry in enumerate(model["vocab"]) if old in new_id]
        model["unk_id"] = new_id.get(model["unk_id"])
    else:
        old_ids = model["vocab"].items()
        model["vocab"] = {token: new_id[old] for token, old in old_ids if old in new_id}
    for token in tokenizer["added_tokens"]:
        token["id"] = new_id[token["id"]]
    _renumber_marks(tokenizer["post_processor"] or {}, new_id)
    return tokenizer | {"padding": None, "truncation": None}


def _renumber_marks(processor: dict[str, Any], new_id: dict[int, int]) -> None:
    """Edits the ids of the tokens that are put around each text, such as [CLS]."""
    for part in processor.get("processors", []):
        _renumber_marks(part, new_id)
    for mark in processor.get("special_tokens", {}).values():
        mark["ids"] = [new_id[old] for old in mark["ids"]]
    for name in processor.keys() & {"cls", "sep"}:
        token, old = processor[name]
        processor[name] = [token, new_id[old]]


def _read(path: Path) -> Any:
    return json.loads(path.read_bytes())


def _write(path: Path, content: Any) -> None:
    path.write_text(json.dumps(content, ensure_ascii=False), "utf-8")
