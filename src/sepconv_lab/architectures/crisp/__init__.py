"""A built-in model (ours, not the paper's). docs/model-card.md describes it.

It starts from the motion prior's candidates, bent by the neighbouring frames' motion where it has them. One network
weighs the candidates on cells of 2x2 pixels. A second sees what that made, and decides for each pixel which frame
to believe, how to filter it, and whether it stands still over the moving picture.
"""

from sepconv_lab.architectures.crisp.model import Crisp

__all__ = ["Crisp"]
