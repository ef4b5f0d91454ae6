"""Kosasih, Onasis, Miloslavskaya, Hardjawana, Andrean and Vucetic, "Graph neural network aided
MU-MIMO detectors", IEEE Journal on Selected Areas in Communications, 2022."""

import torch
from torch import Tensor, nn

from unfolded.detectors.ep import Gaussian, cavity, real_valued, refitted
from unfolded.errors import UnfoldedError, check_range, check_whole
from unfolded.link.channel import Observation
from unfolded.link.qam import QAM
from unfolded.link.tracing import full_precision
from unfolded.networks.base import Network
from unfolded.system import System

NODE, STATE, READOUT = 8, 64, (64, 32)  # The widths of u, of the GRU and of the read-out.
ROUNDS = 2


class GEPNet(Network):
    """Expectation propagation, in which a graph network turns each cavity into probabilities.

    The graph has a node for each real and imaginary part. In each of two rounds of a layer:

        m_k = Σ_j MLP(u_k, u_j, h_kᵀh_j, σ²)
        g_k = GRU(g_k, [m_k, the cavity's mean and variance])
        u_k = W·g_k + b, normalised

    An MLP then reads the logits of the levels from u_k. All layers share these weights.

    It departs from the authors' network in these ways, most of them to learn in hours on a CPU:

    - The sum over j includes each node's message to itself, and is divided by 2·√(2U).
    - The messages' MLP has no ReLU after its last layer.
    - `damping` is 0.9 by default, where the authors use 0.7.
    - The inputs are scaled to about one, variances enter as logarithms, and u is normalised.
    - The read-out has SiLU activations. It tempers and corrects the cavity's own logits, in place
      of giving logits itself, so that training starts from EP.
    - The output has a soft limit, so that a few confident errors do not rule the loss.

    Args:
        system: The sizes and the order.
        layers: The depth.
        hidden: The widths of the two hidden layers of the messages' MLP.
        damping: The share of each part's Gaussian that a layer keeps.
        limit: The most by which one logit of the output can trail another.

    Raises:
        UnfoldedError: If an argument is out of range.
    """

    name, title = "gepnet", "GEPNet"
    rivals = ("ep", "mmse")
    preset = {"learning_rate": 1.5e-3, "batch_symbols": 256, "validation_symbols": 16384}
    symbols_at_once = 512

    def __init__(
        self,
        system: System,
        layers: int,
        hidden: tuple[int, int] = (64, 32),
        damping: float = 0.9,
        limit: float = 5.0,
    ) -> None:
        super().__init__(system, layers)
        check_whole("users of model=gepnet", system.users, 1, 64)
        check_range("model.damping", damping, 0, 0.99)
        check_range("model.limit", limit, 1, 1e6)
        if not (isinstance(hidden, list | tuple) and len(hidden) == 2):
            raise UnfoldedError(f"model.hidden is {hidden!r}. Give two widths, such as [64,32].")
        for width in hidden:
            check_whole("model.hidden", width, 1, 1024)
        first, second = hidden
        self.damping, self.limit = damping, limit
        self.embed = nn.Linear(3, NODE)
        # The first layer of the messages' MLP, split so that most of it is done once for a node.
        # Stored tables name these two, for the node that receives and for the one that sends.
        self.own, self.other = nn.Linear(NODE + 1, first), nn.Linear(NODE, first, bias=False)
        self.edge = nn.Linear(1, first, bias=False)
        self.middle, self.message = nn.Linear(first, second), nn.Linear(second, NODE)
        self.gru, self.node = nn.GRUCell(NODE + 2, STATE), nn.Linear(STATE, NODE)
        self.read_out = nn.Sequential(
            *(nn.Linear(NODE, READOUT[0]), nn.SiLU(), nn.Linear(*READOUT), nn.SiLU()),
            last := nn.Linear(READOUT[1], 2**system.planes + 1),
        )
        # At torch's default scale, too little of the inputs would reach the read-out.
        for linear in (m for m in self.modules() if isinstance(m, nn.Linear)):
            nn.init.kaiming_normal_(linear.weight)
            if linear.bias is not None:
                nn.init.zeros_(linear.bias)
        nn.init.normal_(self.gru.weight_ih, std=0.3)
        nn.init.zeros_(last.weight)

    def forward(self, observation: Observation, qam: QAM) -> list[Tensor]:
        with full_precision(observation.r):  # EP's inverses cannot do with 16 bits.
            return self._layers(observation, qam)

    def _layers(self, observation: Observation, qam: QAM) -> list[Tensor]:
        gram, matched, noise = real_valued(observation, observation.n0.dtype)
        problem, levels = (gram / noise[..., None], matched / noise), qam.levels(matched)
        site = Gaussian(torch.full_like(matched, 2 / qam.energy), torch.zeros_like(matched))

        # The graph's inputs, scaled to about one.
        antennas = self.system.antennas
        power = gram.diagonal(dim1=-2, dim2=-1)
        level = (noise / antennas).log().expand_as(matched) / 2 + 1
        inputs = matched / antennas / qam.peak, power.expand_as(matched) / antennas, level
        u = self.embed(torch.stack(inputs, -1))
        edges = self.edge((gram - torch.diag_embed(power))[..., None] * (2 / antennas) ** 0.5)
        state, outputs = matched.new_zeros(matched.numel(), STATE), []

        for _ in range(self.layers):
            mean, variance = cavity(*problem, site, (1e-3, 1e4))
            seen = torch.stack([(mean / qam.peak).clamp(-2, 2), variance.log() / 2 + 1], -1)
            for _ in range(ROUNDS):
                heard = self._messages(u, level, edges)
                state = self.gru(torch.cat([heard, seen], -1).flatten(0, 2), state)
                u = nn.functional.layer_norm(self.node(state), [NODE]).view_as(u)
            correction, temper = self.read_out(u).split([len(levels), 1], -1)
            cavity_logits = -((mean[..., None] - levels) ** 2) / (2 * variance[..., None])
            logits = cavity_logits * temper.clamp(-6, 3).exp() + 2 * correction
            gaps = logits - logits.amax(-1, keepdim=True)
            outputs.append((gaps / (1 - gaps / self.limit)).unflatten(2, (-1, 2)))

            p = gaps.clamp(min=-18).softmax(-1)
            centre = p @ levels
            spread = (p * (levels - centre[..., None]) ** 2).sum(-1).clamp(min=2e-4)
            site = refitted(site, (mean, variance), (centre, spread), self.damping)
        return outputs

    def _messages(self, u: Tensor, level: Tensor, edges: Tensor) -> Tensor:
        """The sum that each node gets. The MLP's last layer is linear, so it can follow the sum."""
        receiver = self.own(torch.cat([u, level[..., None]], -1))
        sender = self.other(u)
        hidden = (edges + receiver[..., :, None, :]).add_(sender[..., None, :, :]).relu_()
        messages = self.middle(hidden.flatten(0, -2)).relu_().unflatten(0, hidden.shape[:-1])
        return self.message(messages.sum(-2) / (2 * u.shape[-2] ** 0.5))
