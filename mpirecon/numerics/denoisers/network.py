"""The bias-free residual U-Net behind both learned denoisers. Importing this imports torch."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn


class ResidualBlock(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.res = nn.Sequential(_conv(width, width), nn.ReLU(inplace=True), _conv(width, width))

    def forward(self, features: Tensor) -> Tensor:
        return features + self.res(features)


class ResidualUNet(nn.Module):
    """A U-Net over four scales, with the attribute names of DRUNet's published weight file.

    It has no biases, so scaling the image and the noise level alike scales the output alike.
    """

    def __init__(self, widths: Sequence[int], blocks: int) -> None:
        super().__init__()

        def body(width: int) -> list[nn.Module]:
            return [ResidualBlock(width) for _ in range(blocks)]

        def down(level: int) -> nn.Module:
            fine, coarse = widths[level - 1 : level + 1]
            return nn.Sequential(*body(fine), nn.Conv2d(fine, coarse, 2, 2, bias=False))

        def up(level: int) -> nn.Module:
            fine, coarse = widths[level - 1 : level + 1]
            return nn.Sequential(nn.ConvTranspose2d(coarse, fine, 2, 2, bias=False), *body(fine))

        self.m_head = _conv(2, widths[0])
        self.m_down1, self.m_down2, self.m_down3 = down(1), down(2), down(3)
        self.m_body = nn.Sequential(*body(widths[3]))
        self.m_up3, self.m_up2, self.m_up1 = up(3), up(2), up(1)
        self.m_tail = _conv(widths[0], 1)

    def forward(self, image_and_sigma: Tensor) -> Tensor:
        """(N, 2, H, W) with H and W multiples of 8, to the clean image (N, 1, H, W)."""
        head = self.m_head(image_and_sigma)
        half = self.m_down1(head)
        quarter = self.m_down2(half)
        eighth = self.m_down3(quarter)
        features = self.m_up3(self.m_body(eighth) + eighth)
        features = self.m_up2(features + quarter)
        features = self.m_up1(features + half)
        return self.m_tail(features + head)


def drunet() -> ResidualUNet:
    """The architecture of the pretrained grey-scale DRUNet (Zhang et al., IEEE TPAMI 44(10))."""
    return ResidualUNet((64, 128, 256, 512), blocks=4)


def bundled() -> ResidualUNet:
    """The small network whose weights ship in the package."""
    return ResidualUNet((8, 32, 64, 96), blocks=1)


def with_sigma(images: Tensor, sigma: Tensor) -> Tensor:
    """Stack images (N, H, W) and their noise levels (N,) into the network's input."""
    stacked = torch.stack([images, sigma[:, None, None].expand_as(images)], dim=1)
    return stacked.contiguous(memory_format=torch.channels_last)


def _conv(inputs: int, outputs: int) -> nn.Conv2d:
    return nn.Conv2d(inputs, outputs, 3, padding=1, bias=False)
