"""Makes a Hugging Face model smaller and faster, with no labels, and writes it as ONNX.

python -m experiments.hub --model=ID|FOLDER --text=FILE [--min_agreement=97%] --workdir=DIR
python -m experiments.hub --model=ID|FOLDER --text=FILE --keep=structured:50% --int8 --workdir=DIR
python -m experiments.hub --model=ID|FOLDER --text=FILE --megabytes=75 --workdir=DIR

It takes classifiers, rerankers, embedders, models for entities and for answers, causal language
models, and image classifiers. DIR/model is a folder that sentence-transformers and Optimum load,
and --output=FOLDER gets a copy of it.
"""

import logging
import os
from typing import Any

from experiments import cli

# isort: split
from absl import flags

from admm import extend
from admm.recipes import hub
from admm.recipes.hub.settings import HubRequest
from experiments.flags import parsing
from experiments.host import process
from experiments.reporting import log

# The library's warnings know nothing of flags, so these sentences are added to them.
_ADVICE: dict[type[Warning], str] = {
    extend.CalibrationWarning: (
        "Raise --calibration_tokens or --calibration_images, and give more --text or --images if "
        "need be."
    ),
    extend.DistillationWarning: "--distill_rate and --distill_steps set the training.",
}


def main(arguments: list[str]) -> dict[str, Any]:
    process.reuse_freed_memory()
    process.compile_quickly()
    _quieten_hugging_face()
    values = flags.FlagValues()
    parsing.define_flags(HubRequest(), values)
    values["megabytes"].parser = flags.ArgumentParser()  # The recipe reads it, with its unit.
    parsing.parse(values, arguments, __doc__)
    given = {name: values[name].value for name in values if values[name].present}
    with log.plain_warnings(_ADVICE):
        results = hub.compress(**given)
    if "plan" in results:
        return results
    if results["outputs"]:
        print(f"\nThe workdir holds {', '.join(results['outputs'])}.")
    print(f"\n{hub.describe(results)}")
    return results


def _quieten_hugging_face() -> None:
    """Its libraries read these variables when they are imported."""
    os.environ.setdefault("TRANSFORMERS_VERBOSITY", "error")
    os.environ.setdefault("HF_HUB_VERBOSITY", "error")
    os.environ.setdefault("HF_HUB_DISABLE_PROGRESS_BARS", "1")
    logging.getLogger("sentence_transformers").setLevel(logging.ERROR)


if __name__ == "__main__":
    cli.run(main)
