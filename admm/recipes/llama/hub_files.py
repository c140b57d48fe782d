"""The small files in a Hugging Face folder: its settings, special tokens and chat templates."""

import json
from pathlib import Path
from typing import Any

from admm.jobs.errors import UserError

CHAT_TEMPLATES = "additional_chat_templates"  # The folder for all but the default template.


def read_text(path: Path) -> str:
    if not path.is_file():
        raise UserError(f"{path.parent} has no {path.name}.")
    return path.read_text("utf-8-sig")


def read_json(path: Path) -> Any:
    return json.loads(read_text(path))


def read_optional_json(path: Path) -> dict[str, Any]:
    return dict(read_json(path)) if path.is_file() else {}


def special_tokens(folder: Path) -> dict[str, str]:
    """Returns the text of each special token by its role, such as {"eos": "</s>"}."""
    settings = read_optional_json(folder / "special_tokens_map.json")
    settings |= read_optional_json(folder / "tokenizer_config.json")
    tokens = {}
    for role in ("bos", "eos", "unk", "pad"):
        token = settings.get(f"{role}_token")
        if isinstance(token, dict):  # Older files store the token's options with it.
            token = token.get("content")
        if isinstance(token, str):
            tokens[role] = token
    return tokens


def chat_templates(folder: Path) -> dict[str, str]:
    """Returns the chat templates by their names. The usual one is called "default"."""
    templates = {}
    if (folder / "chat_template.jinja").is_file():
        templates["default"] = read_text(folder / "chat_template.jinja")
    for path in sorted(folder.glob(f"{CHAT_TEMPLATES}/*.jinja")):
        templates[path.stem] = read_text(path)
    if templates:  # As in transformers, these files replace the setting.
        return templates

    setting = read_optional_json(folder / "tokenizer_config.json").get("chat_template") or []
    if isinstance(setting, str):
        return {"default": setting}
    return {entry["name"]: entry["template"] for entry in setting}
