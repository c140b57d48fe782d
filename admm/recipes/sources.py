"""From a model's name to its files: a file or folder of the user's, or the Hugging Face hub."""

import re
from collections.abc import Callable
from pathlib import Path

from admm.jobs.errors import UserError

_HUB_ID = re.compile(r"\w[\w.-]*(/\w[\w.-]*)?")  # "gpt2", or "owner/name".
_FIRST_FILES = ["config*.json", "modules.json", "additional_chat_templates/*.jinja"]
# We download no pickles and no code. sentence-transformers keeps its modules in numbered folders,
# such as 1_Pooling. Other folders, and Mistral's "consolidated" files, hold the weights again.
_WANTED_FILES = [
    "*.json",
    "*.safetensors",
    "[0-9]_*/*.json",
    "[0-9]_*/*.safetensors",
    "*.txt",
    "*.model",
    "*.jinja",
]
_UNWANTED_FILES = ["[!0-9]*/*", "consolidated*"]


def locate(
    name: str,
    check: Callable[[Path], object] = lambda folder: None,
    revision: str = "",
    with_weights: bool = True,
) -> Path:
    """Returns the file or folder of this name, or else downloads the model with this id.

    `check(folder)` can refuse such a model from its config.json, before its weights are fetched.
    """
    if is_local(name):
        if revision:
            raise UserError(f"--revision is for an id on the hub, but {name} is on this machine.")
        return Path(name).expanduser()
    if not _HUB_ID.fullmatch(name) or name.endswith(".gguf"):
        raise UserError(f"{name} is neither a file or folder, nor an id on the Hugging Face hub.")
    check(_download(name, revision, _FIRST_FILES, unwanted=[]))
    unwanted = _UNWANTED_FILES if with_weights else [*_UNWANTED_FILES, "*.safetensors"]
    return _download(name, revision, _WANTED_FILES, unwanted)


def is_local(name: str) -> bool:
    return Path(name).expanduser().exists()


def title(name: str, path: Path) -> str:
    """Returns the model's name in results: that of the user's file or folder, or else its id."""
    return path.resolve().name if is_local(name) else name


def _download(model_id: str, revision: str, wanted: list[str], unwanted: list[str]) -> Path:
    import huggingface_hub
    from huggingface_hub import errors

    try:
        folder = huggingface_hub.snapshot_download(
            model_id, revision=revision or None, allow_patterns=wanted, ignore_patterns=unwanted
        )
        return Path(folder)
    except Exception as error:  # The hub's own, or its HTTP client's.
        # When the hub fails, the library looks in its cache, and reports that failure instead.
        cause = error.__cause__ if isinstance(error, errors.LocalEntryNotFoundError) else error
        status = getattr(getattr(cause, "response", None), "status_code", None)
        if isinstance(cause, errors.GatedRepoError):
            reason = "it is gated. Accept its terms on the hub, and run `hf auth login`"
        elif isinstance(cause, errors.RevisionNotFoundError):
            reason = f"it has no branch, tag or commit {revision}. Check --revision"
        elif isinstance(cause, errors.HFValidationError) or status in (401, 403, 404):
            reason = "there is no such folder, and the hub has no such model for you. Check the id"
            reason += " and --revision" if revision else ""
        elif isinstance(cause, OSError) and cause.errno and cause.filename:
            raise  # The fault is on this machine, such as a folder that cannot be written.
        elif re.search("No space left|quota exceeded|File too large", str(cause)):
            # The library's downloader in Rust gives only the system's words.
            reason = (
                f"{huggingface_hub.constants.HF_HUB_CACHE} is full. HF_HOME chooses another disk"
            )
        else:
            reason = f"the hub cannot be reached ({type(cause or error).__name__}). Give a folder"
        raise UserError(f"Could not get {model_id}: {reason}.") from error
