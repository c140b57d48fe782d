"""The flags of `experiments.llama`."""

import dataclasses

from experiments.config import setting
from experiments.pretrained.settings import TEXT_HELP, Request


@dataclasses.dataclass(frozen=True)
class LlamaRequest(Request):
    weights: str = setting(
        "",
        "An id on the Hugging Face hub, a folder or a GGUF file. Default: SmolLM2-135M-Instruct.",
    )
    text: str = setting("", f"{TEXT_HELP} Default: mixed.")
    eval_text: str = setting(
        "",
        "More texts to score, with commas between. Default: speeches,news if there is no --text.",
    )
    keep: str = setting(
        "50%",
        "The budget of the blocks' matrices: a share, N:M, PATTERN:BUDGET,... or "
        "*/up:channels:WIDTH.",
    )
    window: int = setting(256, "Tokens in one context.", least=3)
    calibration_tokens: int = setting(
        0,
        "Tokens whose activations guide the pruning. Default: 8192, or 32768 if there is no "
        "--text.",
        least=0,
    )
    scored_tokens: int = setting(
        8192, "Tokens of each text on which perplexity is measured.", least=1
    )
    damping: float = setting(
        0.0, "How firmly weights are held near their old values. 0 takes the tuned value.", least=0
    )
