"""Makes a Hugging Face model smaller and faster, with no labels, and writes it as ONNX.

python -m experiments.hub --model=ID|FOLDER --text=FILE --min_agreement=97% --workdir=DIR
python -m experiments.hub --model=ID|FOLDER --text=FILE --keep=structured:50% --int8 --workdir=DIR

It takes classifiers, rerankers, embedders, models for entities and for answers, causal language
models, and image classifiers. DIR/model is a folder that sentence-transformers and Optimum load.
"""

import importlib.util
from typing import Any

from absl import flags

from admm.jobs.errors import missing_extra
from admm.recipes.hub import search_flags
from admm.recipes.hub.settings import HubRequest
from admm.recipes.results import describe_hub
from experiments import cli
from experiments.flags import parsing
from experiments.host import allocator, compiler
from experiments.reporting import log

_NEEDED = ("onnxruntime", "onnxscript", "sentence_transformers", "torch", "torchax", "transformers")


def main(arguments: list[str]) -> dict[str, Any]:
    allocator.reuse_freed_memory()
    compiler.compile_quickly()
    values = flags.FlagValues()
    parsing.define_flags(HubRequest(), values)
    parsing.parse(values, arguments, __doc__)
    given = [name for name in values if values[name].present]
    request = search_flags.settled(HubRequest(**values.flag_values_dict()), given)
    if not all(map(importlib.util.find_spec, _NEEDED)):
        raise missing_extra("A model from the hub", "hub")
    from admm.recipes.hub import run, search

    perform = search.search_and_score if request.min_agreement else run.prune_and_score
    with log.plain_warnings():
        results = perform(request)
    if results["outputs"]:
        print(f"\nThe workdir holds {', '.join(results['outputs'])}.")
    print(f"\n{describe_hub(results)}")
    return results


if __name__ == "__main__":
    cli.run(main)
