"""The settings of `hub`, and what --min_agreement means for the others."""

import dataclasses
from collections.abc import Container
from typing import Self

from admm.jobs.errors import UserError
from admm.jobs.settings import setting
from admm.recipes.settings import TEXT_HELP, Request

_METHODS_FOR_CHANNELS = ("admm", "osscar", "magnitude")
OF_THE_TASK = "default"  # Stands for --min_agreement until the model's task is known.


@dataclasses.dataclass(frozen=True)
class HubRequest(Request):
    RECIPE = "hub"
    PRODUCTS = ("model",)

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
        "model's answers, as in 97%. Without --keep, the default is 90% to 97%, by the task.",
    )
    megabytes: float = setting(
        0.0,
        "A limit on the ONNX file, as in 75 or 75MB. The search then changes the model as little "
        "as fits: it gives the table of tokens fewer bits, and prunes only if that is not enough.",
        least=0,
    )
    trim_vocabulary: bool = setting(
        False,
        "Drop the tokens of scripts that --text and --eval_text lack. The result then cannot read "
        "those scripts.",
    )
    candidates: int = setting(3, "The most pruned models that such a search tries.", least=0)
    keep: str = setting(
        "",
        "A budget in place of the search: structured:SHARE of the operations, heads:COUNT, "
        "PATTERN:channels:COUNT, a share of the weights, or N:M. 100% prunes nothing.",
    )
    max_tokens: int = setting(
        0, "Longer texts are cut to this length. With 0, that is the model's own limit.", least=0
    )
    calibration_tokens: int = setting(10000, "Tokens whose activations guide the pruning.", least=1)
    calibration_images: int = setting(128, "The same, for images.", least=2)
    distill_steps: int = setting(
        100,
        "The most updates that train the pruned model to match the dense one. Up to 100 are "
        "left out or stopped early if they do not help. In a search the default is 0.",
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

    def settled(self, given: Container[str]) -> Self:
        """Refuses settings that conflict, and gives a search its own defaults."""
        if 0 < self.max_tokens < 4:
            raise UserError(f"--max_tokens must be at least 4, not {self.max_tokens}.")
        if self.trim_vocabulary and self.images:
            raise UserError("--trim_vocabulary is for a model of text, not for --images.")
        if self.keep:
            for limit in ("min_agreement", "megabytes"):
                if limit in given:
                    raise UserError(
                        f"Give --keep or --{limit}, not both: the search chooses the budget."
                    )
            if "candidates" in given:
                raise UserError("--candidates limits a search, and with --keep there is none.")
            return self

        limit = OF_THE_TASK
        if "min_agreement" in given:
            limit = as_percent(read_limit(self.min_agreement))  # So 0.97 and 97% are the same run.
        if self.reuse:
            raise UserError("A search takes no --reuse. Give the --keep of the run to reuse.")
        if "int8" in given and not self.int8:
            raise UserError("A search is among models in int8. Leave out --noint8, or give --keep.")
        if self.method not in _METHODS_FOR_CHANNELS:
            raise UserError(
                f"A search removes whole channels and heads, which --method={self.method} cannot. "
                f"Choose one of {', '.join(_METHODS_FOR_CHANNELS)}, or give --keep=50%."
            )
        return dataclasses.replace(
            self,
            min_agreement=limit,
            keep="100%",  # This is where the search starts.
            int8=True,
            # A short distillation costs as much as another candidate, and seldom gains as much.
            distill_steps=self.distill_steps if "distill_steps" in given else 0,
        )


def as_percent(limit: float) -> str:
    return f"{100 * limit:.10g}%"


def read_limit(text: str) -> float:
    """Reads "97%" or "0.97" as 0.97."""
    text = text.strip()
    is_percentage = text.endswith("%")
    try:
        number = float(text.removesuffix("%"))
    except ValueError:
        raise UserError(f"--min_agreement: cannot read {text!r}. Write it as in 97%.") from None
    limit = number / 100 if is_percentage else number

    if not is_percentage and 1 < number < 100:
        raise UserError(f"--min_agreement is a share. For {text} percent, write {text}%.")
    if limit == 1:
        raise UserError(
            f"--min_agreement={text} asks for all answers, which no number of examples can prove. "
            "Choose less, such as 99%."
        )
    if not 0 < limit < 1:
        raise UserError(f"--min_agreement must lie between 0% and 100%, not at {text}.")
    return limit
