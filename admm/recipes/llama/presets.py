"""--quantize: from the name of a type, or of a preset of llama.cpp, to the type of each matrix.

A preset has a main type, and spends more bits on some of the values', attention outputs' and MLP
outputs' matrices. Q4_K_M, for example, is Q4_K with half of the values and MLP outputs in Q6_K.
"""

import collections
from collections.abc import Mapping

from admm.jobs.errors import UserError
from admm.recipes.llama import blocks, types
from admm.recipes.llama.network import Architecture
from admm.recipes.llama.types import Q4_K, Q5_K, Q6_K, Type

NAMES = ("Q5_K_M", "Q5_K_S", "Q4_K_M", "Q4_K_S", "Q3_K_L", "Q3_K_M", "Q3_K_S", "Q2_K_S")
_BLOCKS_OF_70B = 80


def main_type(name: str) -> Type:
    """Returns the type of this name, or that which a preset gives to most matrices."""
    try:
        return types.named(name.rpartition("_")[0] if name in NAMES else name)
    except ValueError:
        raise UserError(
            f"--quantize: {name} cannot be written. Choose a preset of llama.cpp, "
            f"{', '.join(NAMES)}; or one type for all blocks, {', '.join(types.NAMES)}."
        ) from None


def wanted_type(name: str, leaf: str, architecture: Architecture, family: str) -> Type:
    """Returns a matrix's type before any fallback. `family` is the architecture's name in GGUF."""
    main = main_type(name)
    if leaf == architecture.head:  # No later layer can make up for the head's errors.
        return max(main, Q6_K, key=lambda type: type.bits_per_weight)
    if name not in NAMES or not leaf.startswith("block"):
        return main

    block = int(leaf.partition("/")[0].removeprefix("block"))
    role = blocks.role_of(leaf)
    wanted = _finer_type(name, role, block, architecture) or main
    if role == "value" and _counts_as_70b(architecture, family) and wanted.name in ("Q3_K", "Q4_K"):
        return Q5_K
    return wanted


def _finer_type(preset: str, role: str, block: int, architecture: Architecture) -> Type | None:
    depth = architecture.blocks
    eighth = depth // 8
    is_at_an_end = block < eighth or block >= 7 * depth // 8
    is_every_third = (block - eighth) % 3 == 2
    match preset, role:
        case "Q5_K_M" | "Q4_K_M", "value" | "down" if is_at_an_end or is_every_third:
            return Q6_K
        case "Q4_K_S", "value" if block < 4:
            return Q5_K
        case "Q4_K_S", "down" if block < eighth:
            return Q5_K
        case "Q3_K_L", "value" | "out" | "down":
            return Q5_K
        case "Q3_K_M", "value" if block < 2:
            return Q5_K
        case "Q3_K_M", "down" if block < depth // 16:
            return Q5_K
        case "Q3_K_M", "value" | "out" | "down":
            return Q4_K
        case "Q2_K_S", "value" if architecture.heads >= 4 * architecture.key_heads:
            return Q4_K
        case "Q2_K_S", "down" if block < eighth:
            return Q4_K
    return None


def _counts_as_70b(architecture: Architecture, family: str) -> bool:
    """llama.cpp tells such a model by its depth. Its small value matrices get more bits."""
    shares_keys = architecture.key_heads < architecture.heads
    is_of_that_kind = family == "qwen2" or (family == "llama" and shares_keys)
    return is_of_that_kind and architecture.blocks == _BLOCKS_OF_70B


def fallbacks(wanted: Mapping[str, Type], shapes: Mapping[str, tuple[int, ...]]) -> list[str]:
    """Returns a sentence for each wanted type and each length of rows that it cannot hold."""
    leaves_by_case = collections.defaultdict(list)
    for leaf, type in wanted.items():
        _, inputs = shapes[leaf]
        if inputs % type.record:
            leaves_by_case[type, inputs].append(leaf)

    sentences = []
    for (type, inputs), leaves in leaves_by_case.items():
        matrices = f"{len(leaves)} matrices fall" if len(leaves) > 1 else "1 matrix falls"
        layers = ", ".join(dict.fromkeys(map(blocks.role_of, leaves)))
        sentences.append(
            f"{type} cannot hold rows of {inputs:,} weights, so {matrices} back to "
            f"{types.for_rows(type, inputs)}: {layers}."
        )
    return sentences
