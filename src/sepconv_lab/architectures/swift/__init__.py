"""The default model (ours, not the paper's). docs/model-card.md describes it.

It is `crisp` with new weights, and three things around it: a flash is undone before it runs, fast objects are moved as
a layer of their own, and a large frame is made at a reduced size and then given its fine detail back.
"""

from sepconv_lab.architectures.swift.model import Swift

__all__ = ["Swift"]
