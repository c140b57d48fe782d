"""The C that computes one node.

Each node becomes a function `(in0, in1, ..., out, plane)`, which fills `out` with the plane of
that number. The code is written for one `item` type: "float" for a single example, or "lanes" for
several at once.
"""

from typing import NamedTuple


class Step(NamedTuple):
    """The body of a node's function, and what its caller must know.

    Attributes:
      body: the statements.
      tables: the definitions of the constant arrays that they read.
      local: whether a plane of the result needs only the same plane of each input. If so, `in0`
        points at that plane. Otherwise it points at the whole input, as for a convolution.
      scratch: how many items the function keeps on its own stack.
      planes: how many planes the result is divided into, if not one for each channel.
    """

    body: str
    tables: str = ""
    local: bool = True
    scratch: int = 0
    planes: int | None = None
