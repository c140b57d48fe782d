"""`llama --quantize` and `--megabytes`: putting a model's matrices onto the types of GGUF.

`planning` checks the flags and gives each matrix its type. `blocks` solves the blocks one at a
time, and `tables` the table of tokens and the head. `stages` joins them into a run.
"""
