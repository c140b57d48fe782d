"""settings.json and results.json."""

import importlib.metadata
import json
import platform
from pathlib import Path
from typing import Any

import jax

from admm import extend
from experiments.host.errors import UserError

FORMAT_VERSION = 1


def write(path: Path, content: dict[str, Any]) -> None:
    with extend.atomic_write(path) as file:
        text = json.dumps({"format_version": FORMAT_VERSION, **content}, indent=2)
        file.write(f"{text}\n".encode())


def read(path: Path) -> dict[str, Any]:
    try:
        content = json.loads(path.read_bytes())
        version = int(content["format_version"])
    except (ValueError, KeyError, TypeError) as error:
        raise UserError(f"{path} is damaged, or was not written by this program.") from error
    if version > FORMAT_VERSION:
        raise UserError(f"{path} has format version {version}, which needs a newer release.")
    return content


def is_final(results: dict[str, Any], score_test: bool) -> bool:
    """A run that left out the test set can still score it, from its last checkpoint."""
    return "test_accuracy" in results["pruned"] or not score_test


def environment() -> dict[str, Any]:
    """Returns the versions and devices that results.json records."""
    versions = {"python": platform.python_version()}
    for package in ("jax", "jaxlib", "flax", "optax", "numpy"):
        versions[package] = importlib.metadata.version(package)
    return {"versions": versions, "devices": [device.device_kind for device in jax.devices()]}
