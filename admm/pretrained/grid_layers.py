"""Which layers and tables of a model get which grid."""

from collections.abc import Mapping

from admm.budgets import patterns
from admm.budgets.groups import Layer
from admm.budgets.patterns import Patterns
from admm.common import paths
from admm.graph.axes import Axes
from admm.graph.layers import slice_names
from admm.graph.roles import Reading
from admm.quantization.grids import Grid, Int

Grids = Grid | Mapping[str, Grid]
_TABLE_GRID = Int(8)


def resolve(
    reading: Reading, grids: Grids, exclude: Patterns
) -> tuple[dict[Layer, Grid], dict[Layer, Grid]]:
    """Returns the grid of each layer, and that of each table.

    A table gets 8 bits unless a pattern gives its full path, since it is only ever rounded.
    """
    by_pattern = grids if isinstance(grids, Mapping) else {"*": grids}
    for pattern, grid in by_pattern.items():
        if not isinstance(grid, Grid):
            raise ValueError(f"The grid for {pattern!r} must be an admm.Int, not {grid!r}.")

    layers, tables, unread = {}, {}, []
    for path, leaf in reading.leaves.items():
        if leaf.role == "table" and len(leaf.shape) == 2:
            tables[path] = Layer(path, path, _axes_of_table(reading, path))
        elif leaf.role == "matrix":
            for number, name in enumerate(slice_names(path, leaf.axes)):
                layers[name] = Layer(name, path, leaf.axes, number)
        elif leaf.role == "unread" and len(leaf.shape) > 1:
            unread.append(path)
    names = [*layers, *tables, *unread]
    excluded = patterns.excluded(exclude, [*names, *reading.leaves], names)

    chosen: dict[str, Grid] = {}
    for pattern, grid in by_pattern.items():
        for name in patterns.select(pattern, names, names):
            if name in excluded:
                continue
            is_named_in_full = name.endswith(pattern)
            found = _TABLE_GRID if name in tables and not is_named_in_full else grid
            if chosen.setdefault(name, found) != found:
                raise ValueError(f"Two patterns give {paths.layer_of(name)} different grids.")

    for name, grid in chosen.items():
        if name in unread:
            raise ValueError(
                f"{name} cannot be quantized, since it goes through "
                f"{reading.leaves[name].obstacle}. Leave it in floats with `exclude`."
            )
        if name in tables and grid.inputs:
            raise ValueError(f"{name} is a table, which has no inputs to round.")
    if not chosen:
        raise ValueError("No layer is left to quantize.")
    layer_grids = {layer: chosen[name] for name, layer in layers.items() if name in chosen}
    table_grids = {table: chosen[name] for name, table in tables.items() if name in chosen}
    return layer_grids, table_grids


def _axes_of_table(reading: Reading, path: str) -> Axes:
    """Each row that can be looked up counts as an output, and so has its own scales."""
    program = reading.program
    shape = reading.leaves[path].shape
    for op in program.ops:
        if op.name == "gather" and op.inputs[0] == program.leaves[path]:
            if op.params["dimension_numbers"].start_index_map == (1,):
                return Axes(shape, ("input", "output"))
    return Axes(shape, ("output", "input"))
