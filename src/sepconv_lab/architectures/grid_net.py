"""The grid that SoftSplat and CtxSyn paint with, and its blocks. No convolution has a bias."""

from collections.abc import Sequence

from torch import Tensor, nn

from sepconv_lab.nn.upsampling import Up


def conv(inputs: int, outputs: int, stride: int = 1) -> nn.Conv2d:
    return nn.Conv2d(inputs, outputs, 3, stride, padding=1, bias=False)


def _block(inputs: int, outputs: int, stride: int = 1) -> list[nn.Module]:
    return [nn.PReLU(inputs), conv(inputs, outputs, stride), nn.PReLU(outputs), conv(outputs, outputs)]


class Adapter(nn.Module):
    def __init__(self, inputs: int, inner: int, outputs: int) -> None:
        super().__init__()
        self.main = nn.Sequential(conv(inputs, inner), nn.PReLU(inner), conv(inner, outputs))
        self.shortcut = nn.Conv2d(inputs, outputs, 1, bias=False)

    def forward(self, features: Tensor) -> Tensor:
        return self.main(features) + self.shortcut(features)


class Grid(nn.ModuleDict):
    """Row r is at 1 / 2^r. The first half of the columns lead down, and the rest up. A block is named by its ends."""

    def __init__(self, widths: Sequence[int], columns: int) -> None:
        super().__init__()
        self.rows, self.columns = len(widths), columns
        for row, width in enumerate(widths):
            for column in range(columns):
                if column:
                    self[_key(row, column - 1, row, column)] = nn.Sequential(*_block(width, width))
                if row and column < columns // 2:
                    self[_key(row - 1, column, row, column)] = nn.Sequential(*_block(widths[row - 1], width, 2))
                elif row:
                    self[_key(row, column, row - 1, column)] = nn.Sequential(Up(), *_block(width, widths[row - 1]))

    def forward(self, entering: Sequence[Tensor]) -> Tensor:
        """From what enters the first rows of the first column, to the top of the last."""
        nodes = dict(enumerate(entering))
        for column in range(self.columns):
            for row in range(self.rows if column else 0):
                nodes[row] = nodes[row] + self[_key(row, column - 1, row, column)](nodes[row])
            is_down = column < self.columns // 2
            for row in range(1, self.rows) if is_down else reversed(range(self.rows - 1)):
                source = row - 1 if is_down else row + 1
                made = self[_key(source, column, row, column)](nodes[source])
                nodes[row] = (
                    nodes[row] + made[:, :, : nodes[row].shape[2], : nodes[row].shape[3]] if row in nodes else made
                )
        return nodes[0]


def _key(*ends: int) -> str:
    return "{}x{} - {}x{}".format(*ends)
