"""Quantizes or prunes a language model of the Llama family without training, and scores it.

python -m experiments.llama --weights=ID|FOLDER|FILE.gguf --quantize=IQ4_NL
python -m experiments.llama --weights=ID|FOLDER|FILE.gguf --megabytes=80
python -m experiments.llama --weights=ID|FOLDER|FILE.gguf --text=FILE --keep=50%|2:4
"""

import importlib.util
from typing import Any

from absl import flags

from admm.jobs.errors import missing_extra
from admm.recipes.llama import report
from admm.recipes.llama.settings import LlamaRequest
from admm.recipes.results import describe_llama
from experiments import cli
from experiments.flags import parsing
from experiments.host import allocator
from experiments.reporting import log

_NEEDED = ("gguf", "huggingface_hub", "safetensors", "tokenizers")


def main(arguments: list[str]) -> dict[str, Any]:
    allocator.reuse_freed_memory()
    values = flags.FlagValues()
    parsing.define_flags(LlamaRequest(), values)
    parsing.parse(values, arguments, __doc__)
    request = LlamaRequest(**values.flag_values_dict())
    if not all(map(importlib.util.find_spec, _NEEDED)):
        raise missing_extra("A language model", "llama")
    from admm.recipes.llama import run

    with log.plain_warnings():
        results = run.compress_and_score(request)
    describe = report.describe if request.quantizes else describe_llama
    print(f"\n{describe(results)}")
    return results


if __name__ == "__main__":
    cli.run(main)
