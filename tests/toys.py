"""Small networks of the kind that users write. Other processes can import them from here."""

import torch
from torch import nn

import unfolded


class Denoiser(unfolded.Network):
    """Regularised least squares, and then a small MLP on each real and imaginary part."""

    name = "denoiser"

    def __init__(self, system, layers, hidden=8, dropout=0.0):
        super().__init__(system, layers)
        self.step = nn.Parameter(torch.ones(layers))
        self.mlp = nn.Sequential(
            nn.Linear(1, hidden), nn.Tanh(), nn.Dropout(dropout), nn.Linear(hidden, 1)
        )

    def forward(self, observation, qam):
        x, estimates = observation.channel.solve(observation.matched, observation.n0 / 10), []
        for step in self.step:
            parts = torch.view_as_real(x)
            x = torch.view_as_complex(step * parts + 0.3 * self.mlp(parts[..., None])[..., 0])
            estimates.append(x)
        return estimates


class Symbols(Denoiser):
    """It gives logits of the levels."""

    name = "symbols"

    def forward(self, observation, qam):
        parts = [torch.view_as_real(x)[..., None] for x in super().forward(observation, qam)]
        return [-(x - qam.levels(x)).square() for x in parts]


class Turning(unfolded.Network):
    """It has a complex weight."""

    name = "turning"

    def __init__(self, system, layers):
        super().__init__(system, layers)
        self.turn = nn.Parameter(torch.eye(system.users) * (1 + 0.2j))

    def forward(self, observation, qam):
        return [observation.channel.solve(observation.matched, observation.n0 / 10) @ self.turn]
