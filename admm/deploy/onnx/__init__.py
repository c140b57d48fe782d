"""Writes a program as an ONNX model, with one rule for each operation.

`writer` holds the loop and the table of rules, which are in `arithmetic`, `reductions`, `layers`
and `moves`. A rule takes and returns the `values` of the program, and adds nodes to the `graph`.
`formulas` builds what ONNX lacks from several operators, and `fusions` finds what it has as one.

The package jax2onnx is not used, since its release 0.17 needs an older Orbax than this project.
"""
