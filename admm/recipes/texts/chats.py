"""The text of a value that may be a string or a chat."""

from typing import Any

from admm.recipes.texts.records import find_key

COLUMNS = ("messages", "conversations", "conversation")
_TEXT_KEYS = ("content", "value", "text")


def as_text(value: Any) -> str | None:
    """Returns a string as it is, a chat with one turn on each line, and None for anything else.

    A chat is a list of turns, such as {"role": "user", "content": "Hi"}. The content of a turn
    may itself be a list of parts, such as {"type": "text", "text": "Hi"}.
    """
    if value is None:
        return ""
    if isinstance(value, str):
        return value
    if isinstance(value, dict):
        key = find_key(value, *_TEXT_KEYS)
        if key is not None:
            return as_text(value[key])
        if "role" in value or "type" in value:
            return ""  # A picture, or a call of a tool.
        return None
    if isinstance(value, list):
        parts = [as_text(part) for part in value]
        if None in parts:
            return None
        return "\n".join(part for part in parts if part)
    return None


def is_turn(value: Any) -> bool:
    """Whether `value` names its speaker, as a turn of a chat does."""
    return isinstance(value, dict) and ("role" in value or "from" in value)
