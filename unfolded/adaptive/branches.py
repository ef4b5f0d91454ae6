"""From the last layers of all branches to one estimate, and the variance that it claims."""

from typing import NamedTuple

import torch
from torch import Tensor

from unfolded.adaptive.channel import Factors
from unfolded.adaptive.iteration import boundary
from unfolded.link.channel import Observation
from unfolded.link.qam import QAM, power
from unfolded.models.parameters import Values

KEPT_LAYERS = 3


class Candidates(NamedTuple):
    """Each branch's last layer, then the one before, and so on. One branch has only its last."""

    t: Tensor  # [N, C, T, U]
    offset: Tensor  # The decisions less those of the first candidate: [N, C, T, U]
    misfit: Tensor  # ‖r - H·x‖² of the decisions, less that of the first: [N, C, T, 1]

    @staticmethod
    def of(layers: list[Tensor], observation: Observation, qam: QAM) -> "Candidates":
        """Collect the candidates, and measure how well their decisions fit r.

        Args:
            layers: Each layer's t, real [branches, C, T, U, 2].
            observation: T vectors on each of C channels.
            qam: The constellation.

        Returns:
            The last `KEPT_LAYERS` layers of every branch, or the last layer of a single branch.
        """
        single = len(layers[0]) == 1
        t = torch.view_as_complex(torch.cat(layers[::-1][: 1 if single else KEPT_LAYERS]))
        if single:
            return Candidates(t, torch.zeros_like(t), torch.zeros_like(t.real[..., :1]))
        x, gram = qam.slice(t), observation.channel.gram.mT
        offset, pull = x - x[0], observation.matched - x[0] @ gram
        misfit = (offset.conj() * (offset @ gram - 2 * pull)).real.sum(-1, keepdim=True)
        return Candidates(t, offset, misfit)

    def best(self) -> Tensor:
        """Return t [C, T, U] of the first candidate among those whose decisions fit best."""
        winner = self.offset.take_along_dim(self.misfit.argmin(0, keepdim=True), dim=0)
        first = (self.offset != winner).any(-1, keepdim=True).byte().argmin(0, keepdim=True)
        return self.t.take_along_dim(first, dim=0)[0]

    def average(self, factors: Factors, c: Values, qam: QAM) -> tuple[Tensor, Tensor]:
        """Average the candidates' t, weighted by their fit (README.md, "The layers' LLRs").

        Args:
            factors: What `factorize` has computed for the channels.
            c: The table's values by name.
            qam: The constellation.

        Returns:
            The mean, complex [C, T, U], and the variance around it, real [C, T, U].
        """
        if len(self.t) == 1:
            return self.t[0], torch.zeros_like(self.t[0].real)
        unsure = doubt(self.t[0], factors, c, qam).sum(-1, keepdim=True)
        logits = -c["temper"] * self.misfit / factors.n0 / (1 + c["thaw"] * unsure)
        weights = torch.cat([logits[:1] + c["anchor"] * unsure, logits[1:]]).softmax(0)
        t = (weights * self.t).sum(0)
        return t, (weights * power(self.t - t)).sum(0)


def doubt_slope(factors: Factors, c: Values) -> Tensor:
    """Return 1 + doubt_sharpness/√v, the slope that measures a decision's margin: [C, 1, U]."""
    return 1 + c["doubt_sharpness"] * factors.variance.rsqrt()


def doubt(t: Tensor, factors: Factors, c: Values, qam: QAM) -> Tensor:
    """Measure how near each estimate is to a decision boundary.

    Args:
        t: The estimates, complex [C, T, U].
        factors: What `factorize` has computed for the channels.
        c: The table's values by name.
        qam: The constellation.

    Returns:
        [C, T, U], from 0 far from any boundary to 2 on two of them.
    """
    parts = torch.view_as_real(t)
    margin = (doubt_slope(factors, c)[..., None] * (parts - boundary(parts, qam))).clamp(-1, 1)
    return (1 - margin.square()).sum(-1) * factors.active


def least_variance(factors: Factors, c: Values) -> Tensor:
    """The variance of t while no other user is in doubt: [C, 1, U]."""
    interference = (factors.variance - factors.noise).clamp(min=0)
    unknown = (factors.variance * (1 - factors.blur) * factors.uncertainty) @ factors.leaks
    return c["own_noise"] * factors.noise + c["own_leak"] * interference + c["prior_leak"] * unknown
