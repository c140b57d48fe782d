"""Makes a Hugging Face model smaller and faster, with no labels, and writes it as ONNX.

python -m experiments.hub --model=ID|FOLDER --text=FILE --keep=structured:50% --workdir=DIR

It takes text classifiers, sentence embedders, causal language models, and image classifiers.
"""

import importlib.util
from typing import Any

from absl import flags

from experiments import cli
from experiments.flags import parsing
from experiments.host.errors import missing_extra
from experiments.pretrained.settings import HubRequest
from experiments.reporting.pretrained import describe_hub

_NEEDED = ("onnxruntime", "onnxscript", "torch", "torchax", "transformers")


def main(arguments: list[str]) -> dict[str, Any]:
    values = flags.FlagValues()
    parsing.define_flags(HubRequest(), values)
    parsing.parse(values, arguments, __doc__)
    request = HubRequest(**values.flag_values_dict())
    if not all(map(importlib.util.find_spec, _NEEDED)):
        raise missing_extra("A model from the hub", "hub")
    from experiments.pretrained.hub import run

    results = run.prune_and_score(request)
    print(f"\nThe workdir holds {', '.join(results['outputs'])}.\n\n{describe_hub(results)}")
    return results


if __name__ == "__main__":
    cli.run(main)
