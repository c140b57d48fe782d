"""The former name of `quantizing.choose_grids`, which a test of export still imports."""

from admm.pretrained.quantizing import choose_grids as resolve

__all__ = ["resolve"]
