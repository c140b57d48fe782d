"""The tables that end a run of `llama` with --quantize or --megabytes."""

import collections
from typing import Any

from admm import extend

Run = dict[str, Any]  # The contents of a results.json.


def describe(run: Run) -> str:
    size, dense_size = run["bytes"]["pruned"] / 1e6, run["bytes"]["dense"] / 1e6
    name = run["output"] if run["output"] in run["outputs"] else "The file"
    sizes = f"{name} takes {size:.1f} MB, and the source took {dense_size:.1f}."
    return "\n\n".join(["\n".join([sizes, *run["fallbacks"]]), _types(run), _scores(run)])


def _types(run: Run) -> str:
    """Has a row for each type in the blocks, and then one for the table and one for a head."""
    in_blocks = collections.defaultdict(list)
    outside = {}
    for name, layer in run["layers"].items():
        if name.startswith("block"):
            in_blocks[layer["type"]].append(layer)
        else:
            outside["The head" if name == "head" else "The table of tokens"] = layer

    def row(title: str, layers: list[Run]) -> list[str]:
        size = sum(layer["bytes"] for layer in layers)
        return [title, layers[0]["type"], f"{size / 1e6:.1f}"]

    rows = [["Matrices", "Type", "MB"]]
    rows += [row(f"{len(layers)} in the blocks", layers) for layers in in_blocks.values()]
    rows += [row(title, [layer]) for title, layer in outside.items()]
    return extend.format_table(rows, right=[2])


def _scores(run: Run) -> str:
    rows = [["Text", "Tokens", "KL", "95% interval", "Same top token", "Perplexity", "Dense"]]
    for text, scores in run["scores"].items():
        figures, dense = scores["models"]["pruned"], scores["models"]["dense"]
        low, high = scores["intervals"]["pruned"]["KL"]
        rows.append(
            [
                text,
                f"{scores['examples'] * run['config']['window']:,}",
                f"{figures['KL']:.4f}",
                f"{low:.4f} to {high:.4f}",
                f"{figures['agreement']:.1%}",
                f"{figures['perplexity']:.2f}",
                f"{dense['perplexity']:.2f}",
            ]
        )
    table = extend.format_table(rows, right=range(1, len(rows[0])))
    return (
        f"{table}\n\nKL is the divergence from the source's next token, on the "
        f"{run['config']['split']} part of each text. Lower is better."
    )
