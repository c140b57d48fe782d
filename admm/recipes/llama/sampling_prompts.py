"""The first tokens of the windows that a model writes itself."""

import datetime
from typing import NoReturn

import numpy as np

from admm.recipes.llama.checkpoint import Chat, Checkpoint

_PLACEHOLDER = "PLACEHOLDER"  # Stands for the user's words, to show where the template puts them.
_DATE = datetime.date(2025, 1, 1)  # Some templates state the date, but a run must be repeatable.


def random_starts(model: Checkpoint, count: int, seed: int) -> list[list[int]]:
    """Begins each window with any token of the vocabulary, so that rare subjects come up too."""
    first_tokens = np.random.default_rng(seed).integers(model.architecture.vocabulary, size=count)
    return [[*model.tokenizer.start, token] for token in first_tokens.tolist()]


def chat_start(model: Checkpoint) -> list[int] | None:
    """Returns the tokens of a chat up to where the user begins to speak, or None if there are none.

    A chat model goes on from there with a request of its own making, and then with its answer.
    """
    chat = model.chat()
    if chat is None:
        return None
    opening, placeholder, _ = _first_turn(chat).partition(_PLACEHOLDER)
    if not placeholder:
        return None
    # A space would belong to the token of the user's first word.
    tokens = model.tokenizer.encode(opening.rstrip(" "))
    start = model.tokenizer.start
    has_start = tokens[: len(start)] == start
    return (tokens if has_start else start + tokens) or None


def _first_turn(chat: Chat) -> str:
    """Fills in the template with what `transformers` gives it. Returns "" if that fails."""
    import jinja2.sandbox

    def refuse(message: str) -> NoReturn:
        raise ValueError(message)

    # The template is a program from the model's author, so it must not reach Python's objects.
    environment = jinja2.sandbox.ImmutableSandboxedEnvironment(
        trim_blocks=True, lstrip_blocks=True, extensions=["jinja2.ext.loopcontrols"]
    )
    special_tokens = {f"{role}_token": text for role, text in chat.special_tokens.items()}
    try:
        return environment.from_string(chat.template).render(
            messages=[{"role": "user", "content": _PLACEHOLDER}],
            add_generation_prompt=False,
            tools=None,
            raise_exception=refuse,
            strftime_now=_DATE.strftime,
            **special_tokens,
        )
    except Exception as error:  # A template can raise any error.
        print(f"Note: the model's chat template fails: {error}")
        return ""
