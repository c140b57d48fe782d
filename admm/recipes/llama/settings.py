"""The settings of `llama`, and their defaults."""

import dataclasses
from collections.abc import Container
from typing import Self

from admm.jobs.errors import UserError
from admm.jobs.settings import read_keep, setting
from admm.recipes import methods
from admm.recipes.settings import METHODS, TEXT_HELP, Request

MODEL = "HuggingFaceTB/SmolLM2-135M-Instruct"
TYPE, TYPE_WITH_ZERO = "IQ4_NL", "Q4_0"  # The defaults. Both take 4.5 bits for a weight.
QUANTIZING_BASELINES = ("gptq", "nearest")


@dataclasses.dataclass(frozen=True)
class LlamaRequest(Request):
    RECIPE = "llama"
    PRODUCTS = ("quantized.gguf", "pruned.gguf", "pruned")

    exclude: str = setting(
        "", "Patterns of layers that are neither pruned nor quantized, with commas between."
    )
    method: str = setting(
        "admm",
        "Ours, or a baseline. gptq and nearest quantize, and the other baselines prune.",
        choices=(*METHODS, *QUANTIZING_BASELINES),
    )
    weights: str = setting(
        "",
        "An id on the Hugging Face hub, a folder or a GGUF file. Default: SmolLM2-135M-Instruct.",
    )
    quantize: str = setting(
        "",
        "Write a GGUF in a preset of llama.cpp: Q5_K_M, Q5_K_S, Q4_K_M, Q4_K_S, Q3_K_L, Q3_K_M, "
        "Q3_K_S or Q2_K_S. Or give one type to all blocks: Q8_0, Q6_K, Q5_K, Q5_1, Q5_0, Q4_K, "
        "Q4_0, IQ4_NL, IQ4_XS, Q3_K or Q2_K. Without --megabytes and --keep, the default is "
        f"{TYPE}, or {TYPE_WITH_ZERO} for a sparse source.",
    )
    megabytes: float = setting(
        0.0,
        "Write a GGUF of at most this size, and choose a type for each matrix. 80 and 80MB are 80 "
        "million bytes; GB, MiB and GiB work too.",
        least=0,
    )
    keep: str = setting(
        "",
        "The budget of the blocks' matrices: a share, N:M, PATTERN:BUDGET,... or "
        "*/up:channels:WIDTH. Default: all.",
    )
    text: str = setting("", f"{TEXT_HELP} Default: broad when quantizing, and otherwise mixed.")
    eval_text: str = setting(
        "",
        "More texts to score, with commas between. Default: speeches,news,manuals,dialogues "
        "when quantizing, and otherwise speeches,news if there is no --text.",
    )
    damping_text: str = setting(
        "",
        "Texts of another kind than --text, on which the damping for quantizing is chosen. "
        "Default: manuals,dialogues, unless --damping is given.",
    )
    window: int = setting(256, "Tokens in one context.", least=3)
    calibration_tokens: int = setting(
        0,
        "Tokens whose activations guide the solver. Default: 40960 when quantizing. Pruning alone "
        "takes 32768, or 8192 on a --text.",
        least=0,
    )
    scored_tokens: int = setting(
        0,
        "Tokens of each text that are scored. Default: 4096 when quantizing, and otherwise 8192.",
        least=0,
    )
    damping: float = setting(
        0.0,
        "How firmly weights are held near their old values. With 0, quantizing chooses it on "
        "--damping_text, and pruning takes a tuned value.",
        least=0,
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.quantize and self.megabytes:
            raise UserError("Give --quantize or --megabytes, not both: the size decides the types.")
        if not self.quantizes and self.method in QUANTIZING_BASELINES:
            raise UserError(f"--method={self.method} needs --quantize or --megabytes.")
        if not self.quantizes and self.damping_text:
            raise UserError("--damping_text needs --quantize or --megabytes.")
        if self.quantizes and not self.keep and self.method != self.quantizing_method:
            raise UserError(
                f"--method={self.method} prunes, and so needs --keep. The methods that quantize "
                f"are admm, {' and '.join(QUANTIZING_BASELINES)}."
            )

    def settled(self, given: Container[str]) -> Self:
        """The model and the texts stay empty, which stands for their defaults."""
        if self.quantizes:
            return dataclasses.replace(
                self,
                quantize=self.quantize.upper(),
                calibration_tokens=self.calibration_tokens or 40960,
                scored_tokens=self.scored_tokens or 4096,
            )
        return dataclasses.replace(
            self,
            calibration_tokens=self.calibration_tokens or (8192 if self.text else 32768),
            scored_tokens=self.scored_tokens or 8192,
            damping=self.pruning_damping,
        )

    @property
    def quantizes(self) -> bool:
        return bool(self.quantize or self.megabytes or not self.keep)

    @property
    def quantizing_method(self) -> str:
        """A baseline replaces our method only in the step that it was made for."""
        return self.method if self.method in QUANTIZING_BASELINES else "admm"

    @property
    def pruning_method(self) -> str:
        return "admm" if self.method in QUANTIZING_BASELINES else self.method

    @property
    def pruning_damping(self) -> float:
        """--damping, or else the tuned value. 0 leaves the choice to held-out rows."""
        if self.damping or methods.has_whole_channels(read_keep(self.keep)):
            return self.damping
        return methods.tuned_damping(self.pruning_method)
