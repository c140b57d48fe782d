"""The flags of `experiments.hub`, and those that it shares with `experiments.llama`."""

import dataclasses

from admm.jobs.settings import Settings, setting

METHODS = ("admm", "osscar", "sparsegpt", "wanda", "magnitude")
TEXT_HELP = (
    "Prose, JSON Lines, JSON, CSV, TSV or Parquet; or the name of a public text, such as mixed or "
    "news; docs/text.md lists them."
)


@dataclasses.dataclass(frozen=True)
class Request(Settings):
    text_column: str = setting(
        "",
        "The column or key that holds the text, or two with a comma for pairs, as in "
        "query,passage. Default: text, or a chat.",
    )
    exclude: str = setting("", "Patterns of layers that stay dense, with commas between.")
    split: str = setting(
        "test", "The part to score. Tune on validation.", choices=("test", "validation")
    )
    seed: int = setting(0, "Chooses the calibration inputs.", least=0)
    method: str = setting("admm", "Ours, or a baseline.", choices=METHODS)
    workdir: str = setting(
        "", "Folder for all outputs. Default: under runs/, named by the settings."
    )
    reuse: str = setting(
        "",
        "The workdir of a run whose pruned weights to start from. Only the flags of later stages "
        "may differ, such as --distill_steps, --int8, --eval_text and --split.",
    )


@dataclasses.dataclass(frozen=True)
class HubRequest(Request):
    model: str = setting(
        "distilbert/distilbert-base-uncased-finetuned-sst-2-english",
        "An id on the Hugging Face hub, or a folder.",
    )
    text: str = setting("", f"{TEXT_HELP} Default: rotten_tomatoes.")
    eval_text: str = setting(
        "", "More texts to score, with commas between. Default: imdb if there is no --text."
    )
    label_column: str = setting(
        "", "The column or key that holds a classifier's labels. Default: label, if there is one."
    )
    query_prefix: str = setting(
        "",
        "For an embedder: put before each query, as 'query: ' for E5. Default: the model's prompt.",
    )
    passage_prefix: str = setting("", "The same, for each passage.")
    images: str = setting(
        "",
        "For an image classifier: a folder of pictures. Subfolders named after its classes give "
        "labels.",
    )
    min_agreement: str = setting(
        "",
        "Search for the fastest model, pruned and in int8, that gives this share of the dense "
        "model's answers, as in 97%. It takes the place of --keep and --int8.",
    )
    candidates: int = setting(3, "The most pruned models that such a search tries.", least=0)
    keep: str = setting(
        "structured:50%",
        "structured:SHARE of the operations, heads:COUNT, PATTERN:channels:COUNT, a share of the "
        "weights, or N:M. 100% prunes nothing.",
    )
    max_tokens: int = setting(128, "Longer texts are cut to this length.", least=4)
    calibration_tokens: int = setting(10000, "Tokens whose activations guide the pruning.", least=1)
    calibration_images: int = setting(128, "The same, for images.", least=2)
    distill_steps: int = setting(
        100,
        "The most updates that train the pruned model to match the dense one. Up to 100 are "
        "left out or stopped early if they do not help. With --min_agreement the default is 0.",
        least=0,
    )
    distill_rate: float = setting(0.3, "The `rate` of admm.distill.", least=1e-6)
    scored_examples: int = setting(
        2000,
        "The most examples that are scored. Of --eval_text, of images and of a language model's "
        "windows, a tenth as many.",
        least=10,
    )
    int8: bool = setting(
        False,
        "Also quantize the model to 8-bit integers, and score it beside ONNX Runtime's own int8.",
    )
