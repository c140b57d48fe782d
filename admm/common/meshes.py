"""Working on a mesh with explicit axes, such as `jax.make_mesh` gives.

There, an array's sharding is part of its type, and JAX refuses any reshape or product whose result
could be sharded in several ways. On a mesh with automatic axes, the compiler decides instead.
"""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from admm.common.paths import Tree


def sharded_like(like: Tree, function: Callable[..., Tree], *arguments: Tree) -> Tree:
    """Calls `function` with automatic axes. Each result gets the sharding of its match in `like`.

    It also works under `jit`.

    Args:
      like: a tree with the structure of the result. A leaf is an array or its type, or a plain
        number for a result that is replicated.
      function: called as `function(*arguments)`.
      *arguments: if none is on a mesh with explicit axes, this is an ordinary call.
    """
    mesh = _explicit_mesh(arguments)
    if mesh is None:
        return function(*arguments)

    def sharding_of(leaf: Any) -> NamedSharding:
        leaf_type = jax.typeof(leaf) if isinstance(leaf, jax.Array) else leaf
        if hasattr(leaf_type, "sharding"):
            return NamedSharding(mesh, leaf_type.sharding.spec)
        return NamedSharding(mesh, PartitionSpec())

    out_sharding = jax.tree.map(sharding_of, like)
    with_automatic_axes = jax.sharding.auto_axes(function, out_sharding=out_sharding)
    with jax.sharding.use_abstract_mesh(mesh):
        return with_automatic_axes(*arguments)


def _explicit_mesh(tree: Tree) -> Any:
    """Returns the mesh of the first array that is on one with explicit axes, or None."""
    for leaf in jax.tree.leaves(tree):
        if isinstance(leaf, jax.Array):
            mesh = jax.typeof(leaf).sharding.mesh
            if mesh.explicit_axes:
                return mesh
    return None


def automatic_axes() -> contextlib.AbstractContextManager[Any]:
    """Makes the axes of the current mesh automatic, for work on the results of `automatic`."""
    mesh = jax.sharding.get_mesh()
    return jax.set_mesh(_automatic(mesh)) if mesh.explicit_axes else contextlib.nullcontext()


def automatic(x: Any) -> Any:
    """Gives an array the same devices and shards, on a mesh with automatic axes."""
    if not isinstance(getattr(x, "sharding", None), NamedSharding):
        return x
    return jax.device_put(x, NamedSharding(_automatic(x.sharding.mesh), x.sharding.spec))


def _automatic(mesh: Mesh) -> Mesh:
    return Mesh(mesh.devices, mesh.axis_names, (AxisType.Auto,) * len(mesh.axis_names))


def placed_like(new: Any, old: Any) -> Any:
    """Puts the host's array `new` on the devices of `old`, whose shape may differ.

    An axis that no longer divides evenly is replicated. If `old` is [8, 16] with its columns on
    four devices, then a [8, 12] is sharded in the same way, and a [8, 10] is whole on each device.
    """
    if not isinstance(old, jax.Array):
        return new
    sharding = old.sharding
    if not isinstance(sharding, NamedSharding):
        return jax.device_put(new, sharding) if old.committed else jax.device_put(new)

    shard_shape = sharding.shard_shape(old.shape)
    spec = []
    for axis, mesh_axes in enumerate(sharding.spec[: new.ndim]):
        shards = old.shape[axis] // shard_shape[axis]
        divides_evenly = new.shape[axis] % shards == 0
        spec.append(mesh_axes if divides_evenly else None)
    return jax.device_put(new, sharding.update(spec=PartitionSpec(*spec)))


def shaped_like(shape: tuple[int, ...], like: Any) -> jax.ShapeDtypeStruct:
    """Returns the type of `like`, with its dtype and any explicit sharding, in another shape."""
    old_type = jax.typeof(like)
    sharding = old_type.sharding if old_type.sharding.mesh.explicit_axes else None
    return jax.ShapeDtypeStruct(shape, old_type.dtype, sharding=sharding)
