"""Makes a model from the Hugging Face hub smaller and faster. It needs the `hub` extra.

The extra's packages are loaded by the first call, and not by importing this.
"""

import contextlib
import logging
import os
import warnings
from collections.abc import Iterator
from typing import Any

from admm.deploy import keep_onnx_runtime_quiet
from admm.recipes.hub.settings import HubRequest
from admm.recipes.settings import read_request, require_extra

__all__ = ["compress", "describe"]

_NEEDED = ("onnxruntime", "onnxscript", "sentence_transformers", "torch", "torchax", "transformers")


def compress(model: str | os.PathLike[str] | None = None, **settings: Any) -> dict[str, Any]:
    """Prunes and quantizes a model without labels, writes it as ONNX, and scores it.

    The same call continues a run that was stopped. So does one that gives only `workdir`, the
    model and the input files. It prints its progress, and changes no setting of the process.

    Args:
      model: an id on the Hugging Face hub, or a folder.
      **settings: the flags that `admm hub --help` lists, such as `text`, `min_agreement`, `keep`,
        `int8`, `output` and `workdir`.

    Returns:
      What the workdir's results.json holds. With `dry_run`, only the plan's text, under "plan".

    Raises:
      admm.jobs.errors.UserError: for bad input, or if the extra is not installed.
    """
    request, is_stored = read_request(HubRequest, {"model": model, **settings})
    require_extra("A model from the hub", "hub", _NEEDED)
    from admm.recipes import storage
    from admm.recipes.run import finished_results

    # A model that is named must be checked against the workdir, even if it is the default one.
    results = finished_results(request) if is_stored and model is None else None
    if results:
        return results
    storage.check_output(request.output, "model", request.workdir)
    with _restoring_the_process():
        from admm.recipes.hub import run

        return run.compress_and_score(request, is_stored)


def describe(results: dict[str, Any]) -> str:
    """Returns the table of what `compress` has returned, with a column for each model."""
    from admm.recipes.hub import report

    return report.describe(results)


@contextlib.contextmanager
def _restoring_the_process() -> Iterator[None]:
    """Undoes what PyTorch and its companions do unasked, when they are imported or build a model.

    They add environment variables, filters of warnings and a log handler, and draw random numbers.
    """
    variables = set(os.environ)
    handlers = list(logging.root.handlers)
    try:
        keep_onnx_runtime_quiet()
        with warnings.catch_warnings():
            import torch

            with torch.random.fork_rng(devices=[]):
                yield
    finally:
        logging.root.handlers[:] = handlers
        for name in os.environ.keys() - variables:
            del os.environ[name]
