"""The lines and tables that end a run of `llama`."""

import collections
from typing import Any

from admm import extend
from admm.recipes.llama.settings import LlamaRequest

Results = dict[str, Any]  # The contents of a results.json.


def describe(results: Results) -> str:
    """Returns the size and the scores of what `compress` has made, as tables."""
    config = results["config"]
    if config.get("quantize") or config.get("megabytes"):
        lines = [_sizes(results), *results["fallbacks"], "", _types(results)]
        return "\n".join([*lines, "", _scores(results)])

    weights = sum(layer["weights"] for layer in results["layers"].values())
    kept = sum(layer["kept"] for layer in results["layers"].values())
    count = f"Kept {kept:,} of {weights:,} weights."
    if "scores" not in results:  # The first release stored only these two figures.
        dense, pruned = results["dense"]["perplexity"], results["pruned"]["perplexity"]
        return f"{count}\nPerplexity: dense {dense:.2f}, pruned {pruned:.2f}."
    return "\n".join([count, _sizes(results), "", _scores(results)])


def _sizes(results: Results) -> str:
    size = results["models"]["pruned"]["bytes"] / 1e6
    dense_size = results["models"]["dense"]["bytes"] / 1e6
    # "outputs" leaves out what the workdir no longer holds.
    name = next((name for name in LlamaRequest.PRODUCTS if name in results["outputs"]), "The model")
    return f"{name} takes {size:.1f} MB, and the source took {dense_size:.1f}."


def _types(results: Results) -> str:
    """Has a row for each type in the blocks, and then one for the table and one for a head."""
    in_blocks = collections.defaultdict(list)
    outside = {}
    for name, layer in results["layers"].items():
        if name.startswith("block"):
            in_blocks[layer["type"]].append(layer)
        else:
            outside["The head" if name == "head" else "The embedding table"] = layer

    def row(title: str, layers: list[dict[str, Any]]) -> list[str]:
        size = sum(layer["bytes"] for layer in layers)
        return [title, layers[0]["type"], f"{size / 1e6:.1f}"]

    rows = [["Matrices", "Type", "MB"]]
    rows += [row(f"{len(layers)} in the blocks", layers) for layers in in_blocks.values()]
    rows += [row(title, [layer]) for title, layer in outside.items()]
    return extend.format_table(rows, right=[2])


def _scores(results: Results) -> str:
    rows = [["Text", "Tokens", "KL", "95% interval", "Same top token", "Perplexity", "Dense"]]
    for text, scores in results["scores"].items():
        figures, dense = scores["models"]["pruned"], scores["models"]["dense"]
        interval = ""
        if "intervals" in scores:  # Earlier releases stored none.
            interval = "{:.4f} to {:.4f}".format(*scores["intervals"]["pruned"]["KL"])
        rows.append(
            [
                text,
                f"{scores['examples'] * results['config']['window']:,}",
                f"{figures['KL']:.4f}",
                interval,
                f"{figures['agreement']:.1%}",
                f"{figures['perplexity']:.2f}",
                f"{dense['perplexity']:.2f}",
            ]
        )
    table = extend.format_table(rows, right=range(1, len(rows[0])))
    return (
        f"{table}\n\nKL is the divergence from the source's next token, on the "
        f"{results['config']['split']} part of each text. Lower is better."
    )
