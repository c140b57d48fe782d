"""Quantizes or prunes a language model of the Llama family without training, and scores it.

python -m experiments.llama --weights=ID|FOLDER|FILE.gguf --quantize=Q4_K_M --output=FILE.gguf
python -m experiments.llama --weights=ID|FOLDER|FILE.gguf --megabytes=80MB
python -m experiments.llama --weights=ID|FOLDER|FILE.gguf --text=FILE --keep=50%|2:4
"""

import os
from typing import Any

from experiments import cli

# isort: split
from absl import flags

from admm import extend
from admm.recipes import llama
from admm.recipes.llama.settings import LlamaRequest
from experiments.flags import parsing
from experiments.host import process
from experiments.reporting import log

_ADVICE: dict[type[Warning], str] = {
    extend.CalibrationWarning: "An example is a window: raise --calibration_tokens."
}


def main(arguments: list[str]) -> dict[str, Any]:
    process.reuse_freed_memory()
    os.environ.setdefault("HF_HUB_VERBOSITY", "error")
    values = flags.FlagValues()
    parsing.define_flags(LlamaRequest(), values)
    values["megabytes"].parser = flags.ArgumentParser()  # The recipe reads it, with its unit.
    parsing.parse(values, arguments, __doc__)
    given = {name: values[name].value for name in values if values[name].present}
    with log.plain_warnings(_ADVICE):
        results = llama.compress(**given)
    if "plan" not in results:
        print(f"\n{llama.describe(results)}")
    return results


if __name__ == "__main__":
    cli.run(main)
