"""Quantizing or pruning a language model of the Llama family, without training or PyTorch.

`job` joins the stages of a run. It reads a `checkpoint` from a `gguf_file` or a `hub_folder`, and
cuts `text` into windows of tokens. `pruning` and `quantizing` take those through the `blocks`, and
`gguf_output` writes the result.
"""

import os
from typing import Any

from admm.recipes.llama.report import describe
from admm.recipes.llama.settings import LlamaRequest
from admm.recipes.settings import read_request, require_extra

__all__ = ["compress", "describe"]

_NEEDED = ("gguf", "huggingface_hub", "jinja2", "safetensors", "tokenizers")


def compress(weights: str | os.PathLike[str] | None = None, **settings: Any) -> dict[str, Any]:
    """Quantizes or prunes a model of the Llama family into a workdir, and scores the result.

    The same call continues a stopped run. So does a call that gives only `workdir` and the input
    files, since it takes the other settings from there. It prints its progress.

    Args:
      weights: An id on the Hugging Face hub, a folder or a GGUF file.
      **settings: The flags of `admm llama`, such as `quantize="Q4_K_M"`, `megabytes="4.5GB"`,
        `keep="2:4"`, `text`, `output` and `workdir`. docs/llama.md explains them.

    Returns:
      The contents of the workdir's results.json, which `describe` turns into tables. With
      `dry_run`, only the text of the plan, under "plan".

    Raises:
      UserError: For a setting, a model or a text that cannot be used.
    """
    request, is_stored = read_request(LlamaRequest, {"weights": weights, **settings})
    require_extra("A language model", "llama", _NEEDED)
    from admm.recipes.llama import job

    return job.perform(request, is_stored)
