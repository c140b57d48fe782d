"""Weight pruning with the alternating direction method of multipliers, for JAX pytrees."""

from admm.baselines import gradual, iterative
from admm.bridge import from_torch, to_torch
from admm.budgets.kinds import NM, Blocks, Channels, Heads, MACs, Structured
from admm.decoupled import saliency
from admm.deploy import export
from admm.distillation import distill
from admm.dual import Dual, Residuals, converged, init_dual, rho_at, set_rho, update_dual
from admm.graph.layers import Layers, trace
from admm.masking import Onto, apply_masks, hold_zeros
from admm.optimizer import prune
from admm.penalty import proximal_penalty, w_step
from admm.pretrained.pruning import prune_pretrained
from admm.pretrained.quantizing import quantize_pretrained
from admm.pretrained.tasks import Report
from admm.projection import masks, project
from admm.quantization.grids import Int
from admm.quantization.levels import quantize
from admm.quantization.quantized import Quantized
from admm.reports import Status, Summary, status, summary
from admm.second_order import second_order
from admm.state import tree_map_params
from admm.storage import load, save
from admm.structure.equalization import equalize
from admm.structure.shrinking import shrink

__all__ = [
    "NM",
    "Blocks",
    "Channels",
    "Dual",
    "Heads",
    "Int",
    "Layers",
    "MACs",
    "Onto",
    "Quantized",
    "Report",
    "Residuals",
    "Status",
    "Structured",
    "Summary",
    "apply_masks",
    "converged",
    "distill",
    "equalize",
    "export",
    "from_torch",
    "gradual",
    "hold_zeros",
    "init_dual",
    "iterative",
    "load",
    "masks",
    "project",
    "proximal_penalty",
    "prune",
    "prune_pretrained",
    "quantize",
    "quantize_pretrained",
    "rho_at",
    "saliency",
    "save",
    "second_order",
    "set_rho",
    "shrink",
    "status",
    "summary",
    "to_torch",
    "trace",
    "tree_map_params",
    "update_dual",
    "w_step",
]
