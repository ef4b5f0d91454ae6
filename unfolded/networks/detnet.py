"""Samuel, Diskin and Wiesel, "Learning to detect", IEEE Transactions on Signal Processing, 2019."""

import torch
from torch import Tensor, nn

from unfolded.errors import check_range, check_whole
from unfolded.link.channel import Observation
from unfolded.link.qam import QAM
from unfolded.link.tracing import full_precision
from unfolded.networks.base import Network
from unfolded.system import System


class DetNet(Network):
    """Projected gradient descent, whose projection is a network. From x = 0 and v = 0:

        q = x + δ₁·Hᴴr - δ₂·HᴴH·x
        z = relu(W₁·[q, v] + b₁)
        x = Σ level·(W₂·z + b₂), a soft one-hot choice among the levels of each part
        v = W₃·z + b₃

    Each layer has weights of its own, and keeps a `residual` share of the x and v before it.

    It departs from the paper in these ways:

    - Each layer returns x, so the loss is on the symbols. The authors' loss is on the one-hot
      vector, which here is free to be any weights that give the right x.
    - Hᴴr and HᴴH are divided by the number of antennas, and δ₁ and δ₂ start at 0.5.
    - The default loss weighs layer k by log(1 + k), so that the first layer counts too.
    - The default widths, depth, `residual` and training are ours, and far smaller than a paper's.

    Args:
        system: The sizes and the order.
        layers: The depth.
        hidden: The entries of z for each real or imaginary part.
        memory: The entries of v for each such part.
        residual: The share of the layer before that is kept.

    Raises:
        UnfoldedError: If an argument is out of range.
    """

    name, title = "detnet", "DetNet"
    preset = {"steps_per_epoch": 500, "learning_rate": 3e-3}

    def __init__(
        self, system: System, layers: int, hidden: int = 4, memory: int = 2, residual: float = 0.5
    ) -> None:
        super().__init__(system, layers)
        check_whole("model.hidden", hidden, 1, 1024)
        check_whole("model.memory", memory, 1, 1024)
        check_range("model.residual", residual, 0, 0.99)
        parts, levels = 2 * system.users, 2**system.planes
        self.memory, self.residual = memory * parts, residual

        def stack(inputs: int, outputs: int) -> nn.ModuleList:
            return nn.ModuleList(nn.Linear(inputs, outputs) for _ in range(layers))

        self.steps = nn.Parameter(torch.full((layers, 2), 0.5))
        self.w1 = stack(parts + self.memory, hidden * parts)
        self.w2 = stack(hidden * parts, levels * parts)
        self.w3 = stack(hidden * parts, self.memory)

    def forward(self, observation: Observation, qam: QAM) -> list[Tensor]:
        antennas = self.system.antennas
        matched, gram = observation.matched / antennas, observation.channel.gram.mT / antennas
        x = torch.zeros_like(matched)
        v = matched.real.new_zeros(*x.shape[:2], self.memory)
        levels, estimates = qam.levels(x), []
        for (first, second), w1, w2, w3 in zip(self.steps, self.w1, self.w2, self.w3, strict=True):
            q = x + first * matched - second * (x @ gram)
            z = w1(torch.cat([torch.view_as_real(q).flatten(-2), v], -1)).relu()
            one_hot = w2(z).to(v).unflatten(-1, (-1, 2, len(levels)))  # Autocast may have rounded.
            with full_precision(x):
                x = torch.view_as_complex(one_hot @ levels).lerp(x, self.residual)
            v = w3(z).to(v).lerp(v, self.residual)
            estimates.append(x)
        return estimates
