"""The parts that a training loop or a layer solver of your own is built from.

As with `jax.extend`, these names are closer to the internals than `admm.__all__`, and may change
between releases. docs/extending.md shows how to add a solver with them.
"""

from admm.baselines import cubic_cuts, geometric_cuts
from admm.budgets.kinds import Keep
from admm.budgets.naming import excluded
from admm.budgets.plan import Plan, Quota, resolve
from admm.budgets.top_k import top_k, top_k_along
from admm.common.files import ARCHIVE_ERRORS, atomic_write, read_array
from admm.common.paths import Named, Tree, layer_of, map_at, named
from admm.common.tables import format_table
from admm.decoupled import Decoupled
from admm.deploy import export_as, quantize_onnx
from admm.distillation import DistillationWarning
from admm.dual import idle_dual
from admm.graph.flatten import any_width
from admm.pretrained.blockwise import Blockwise, PosedLayers, Streams
from admm.pretrained.calibration import CalibrationWarning, ClippedInputsWarning, FewRowsWarning
from admm.pretrained.elimination import Quadratic
from admm.pretrained.layer_solver import (
    LEAST_DAMPING,
    Schedule,
    masks_for,
    solve,
    solve_on_grid,
    solve_onto,
)
from admm.pretrained.problem import DAMPING, climb
from admm.pretrained.pruning import prune_with
from admm.pretrained.quantizing import quantize_with
from admm.pretrained.rounded_model import run_quantized
from admm.projection import Score, sets_of
from admm.quantization.grids import (
    Floats,
    Grid,
    Multiples,
    OnGrid,
    nearest_codes,
    scales_and_offsets,
)
from admm.quantization.grids import project as project_onto_grid
from admm.quantization.grids import weights_of as weights_on_grid
from admm.quantization.levels import rounded
from admm.quantization.quantized import UnsuitableLayers
from admm.reports import Row
from admm.schedule import Steps, final_keep, is_scheduled, keep_at, loosen
from admm.structure.shrinking import kept_if_nonzero, narrowed
from admm.transitions import RHO, RHO_FINAL, Method

__all__ = [
    # Trees by path.
    "Named",
    "Tree",
    "excluded",
    "layer_of",
    "map_at",
    "named",
    # Budgets as counts, for a training loop.
    "Keep",
    "Plan",
    "Quota",
    "idle_dual",
    "resolve",
    "rounded",
    # The transitions of ADMM, and the cuts of the baselines.
    "RHO",
    "RHO_FINAL",
    "Decoupled",
    "Method",
    "Score",
    "Steps",
    "cubic_cuts",
    "final_keep",
    "geometric_cuts",
    "is_scheduled",
    "keep_at",
    "loosen",
    "sets_of",
    # Training a narrower model.
    "any_width",
    "kept_if_nonzero",
    "narrowed",
    # Layer solvers.
    "DAMPING",
    "LEAST_DAMPING",
    "Quadratic",
    "Schedule",
    "climb",
    "masks_for",
    "prune_with",
    "solve",
    "solve_onto",
    "top_k",
    "top_k_along",
    # Solvers for grids.
    "Floats",
    "Grid",
    "Multiples",
    "OnGrid",
    "UnsuitableLayers",
    "nearest_codes",
    "project_onto_grid",
    "quantize_onnx",
    "quantize_with",
    "run_quantized",
    "scales_and_offsets",
    "solve_on_grid",
    "weights_on_grid",
    # A model that is too large to hold at once.
    "Blockwise",
    "PosedLayers",
    "Streams",
    # Warnings.
    "CalibrationWarning",
    "ClippedInputsWarning",
    "DistillationWarning",
    "FewRowsWarning",
    # Files and tables.
    "ARCHIVE_ERRORS",
    "Row",
    "atomic_write",
    "export_as",
    "format_table",
    "read_array",
]
