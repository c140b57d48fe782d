"""The settings of `hub`."""

import dataclasses

from admm.jobs.settings import setting
from admm.recipes.settings import TEXT_HELP, Request


@dataclasses.dataclass(frozen=True)
class HubRequest(Request):
    RECIPE = "hub"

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
