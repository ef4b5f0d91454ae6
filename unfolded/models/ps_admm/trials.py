"""Scores many tables on the same vectors. Training and the searches compare tables with this."""

import torch
from torch import Tensor

from unfolded.kernel import scoring
from unfolded.kernel.scoring import Score
from unfolded.link.channel import Observation
from unfolded.link.information import cross_entropy, soft_symbol_errors
from unfolded.link.qam import QAM
from unfolded.models.parameters import Values
from unfolded.models.ps_admm import demapper, iteration
from unfolded.tables.penalties import SHARES_INVERSE

__all__ = ["Score", "scores", "scores_in_torch"]


def scores(
    observation: Observation,
    values: Values,
    qam: QAM,
    score: Score,
    sharpness: float = 0.0,
    tolerance: float = 0.0,
) -> Tensor:
    """The scores [C, T, K] of K tables on each vector, by the kernel where it applies.

    Args:
        observation: T vectors on each of C channels, with their sent symbols.
        values: `rho` [layers, C, T, K] and `gain` [layers, Q, C, T, K], for H at unit power.
            `Score.NATS` needs the demapper's coefficients too, each [C, T, K]. C and T may be 1.
        qam: The constellation.
        score: What to measure.
        sharpness: The slope of the sigmoid in `Score.SOFT_ERRORS`.
        tolerance: If above zero, an estimate stays once its residual is below it.
    """
    if not scoring.applies(observation, *values.values()):
        return scores_in_torch(observation, values, qam, score, sharpness, tolerance)
    rho, gain = values["rho"], values["gain"]
    numbers = torch.cat([rho[:, None], gain], dim=1).flatten(0, 1)
    if score is Score.NATS:
        if SHARES_INVERSE in values:  # The kernel takes this scale for the last layer's ρ.
            values = {**values, "rho_scale": rho.new_zeros(())}
        coefficients = [values[name].expand_as(rho[0]) for name in demapper.NAMES]
        numbers = torch.cat([numbers, torch.stack(coefficients)])
    return scoring.scores(observation, numbers, (len(rho), qam.planes), score, sharpness, tolerance)


def scores_in_torch(
    observation: Observation,
    values: Values,
    qam: QAM,
    score: Score,
    sharpness: float = 0.0,
    tolerance: float = 0.0,
) -> Tensor:
    """As `scores`, on any device and with gradients. Each vector is repeated for each table."""
    assert observation.sent is not None
    shape = (*observation.sent.shape[:2], values["rho"].shape[-1])
    n0 = observation.n0.expand(*shape[:2], 1)
    r, n0, sent = (x.repeat_interleave(shape[2], 1) for x in (observation.r, n0, observation.sent))
    repeated = Observation(observation.channel, r, n0)

    def by_vector(name: str) -> Tensor:
        value = values[name].to(n0)
        return value.expand(*value.shape[:-3], *shape).flatten(-2)[..., None]

    penalties = iteration.Penalties(by_vector("rho"), by_vector("gain"))
    problem = repeated.matched, repeated.channel.solve, penalties
    if score is Score.NATS:
        coefficients = {name: by_vector(name) for name in demapper.NAMES}
        coefficients |= demapper.sharing_of(values)
        llr = demapper.llrs(
            repeated, iteration.unroll(*problem), penalties.rho[-1], coefficients, qam
        )
        return cross_entropy(llr, sent, qam).sum((-2, -1)).view(shape)
    x0 = iteration.run_until(*problem, tolerance)[0] if tolerance else iteration.unroll(*problem).x0
    if score is Score.SOFT_ERRORS:
        return soft_symbol_errors(x0, sent, qam, sharpness).view(shape)
    return qam.bit_errors(x0, sent).sum(-1).view(shape).to(n0)
