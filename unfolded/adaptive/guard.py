"""The guard: it mixes each bit's probabilities from the layers, MMSE and the list of candidates.

How far each is trusted depends on a few features, through learned weights.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded.kernel import layout
from unfolded.link.devices import constant
from unfolded.link.qam import QAM
from unfolded.models.parameters import Values

OUTPUTS = (*layout.GUARD_OUTPUTS, layout.VETO)
OF_VECTORS = layout.VECTOR_FEATURES + layout.FIT_FEATURES  # The others are a channel's.
FEATURES = layout.FEATURES
WEIGHTS = tuple(layout.guard_weights("", FEATURES, OUTPUTS))
# A table has one guard for use without a search, and one with. Only the latter sees the fit,
# and gives the list a veto.
PREFIXES = {False: "", True: "paths_"}
OF_FIT = tuple(layout.guard_weights(PREFIXES[True], layout.FIT_FEATURES))
OF_VETO = tuple(layout.guard_weights(PREFIXES[True], FEATURES, (layout.VETO,)))
NAMES = tuple(
    prefix + name
    for prefix in PREFIXES.values()
    for name in (*WEIGHTS, "list_temper")
    if prefix + name in layout.ADAPTIVE.whole
)

LIST_WEIGHT = 8.0  # Beside the layers' 1, where all weights are zero.
SUM_LIMIT, MOST_WEIGHT = 10.0, 1e12
LEAST_PROBABILITY = 1e-16
VETO_DAMPING = 32.0  # An LLR that the list overturns shrinks by at least this factor.


class Evidence(NamedTuple):
    """All that the guard mixes. Any leading axes will do in place of [C, T, U]."""

    t: Tensor | None  # The layers' estimate, if there are layers: [C, T, U]
    variance: Tensor | None  # The variance that they claim for it: [C, T, U]
    prior: Tensor | None  # [C, T, U, 2Q], as are the next two
    mmse: Tensor | None  # LLRs. A table without a guard has none.
    list: Tensor | None  # LLRs, if there is more than one candidate.
    features: Tensor  # [C, T, U, FEATURES]
    searched: bool


class Trust(NamedTuple):
    """The weights beside 1 for the layers, and the factor of the layers' variance.

    The list overturns an LLR that is smaller than `veto`.
    """

    mmse: Tensor
    list: Tensor
    soften: Tensor
    veto: Tensor

    @staticmethod
    def of(features: Tensor, weights: Tensor, listed: Tensor | bool) -> "Trust":
        """Compute the trust as exponentials of weighted features (README.md, "The guard").

        Args:
            features: [..., FEATURES].
            weights: The learned weights, [OUTPUTS, FEATURES].
            listed: Whether there is a list of candidates, for all or as [...].

        Returns:
            Four tensors [...]. MMSE's includes the rescue, which outweighs both layers and list.
        """
        varies = constant(tuple(name in OF_VECTORS for name in FEATURES), weights)
        sums = features @ torch.cat([weights * varies, weights * (1 - varies)]).T
        of_vectors, of_channels = sums.clamp(-SUM_LIMIT, SUM_LIMIT).chunk(2, -1)
        mmse, rescue, of_list, soften, veto = (of_vectors + of_channels).exp().unbind(-1)
        of_list = LIST_WEIGHT * of_list * listed
        return Trust((mmse + rescue * (1 + of_list)).clamp(max=MOST_WEIGHT), of_list, soften, veto)


def trust(evidence: Evidence, values: Values) -> Trust:
    """Return `Trust.of` the evidence's features, with the guard's weights from `values`."""
    zero, prefix = evidence.features.new_zeros(()), PREFIXES[evidence.searched]
    flat = torch.stack([values.get(prefix + name, zero) for name in WEIGHTS])
    weights = flat.view(len(OUTPUTS), -1)
    return Trust.of(evidence.features, weights.to(zero), evidence.list is not None)


def mix(evidence: Evidence, values: Values, qam: QAM) -> Tensor:
    """Mix the sources' bit probabilities (README.md, "The guard").

    Args:
        evidence: The sources and the features.
        values: The table's values by name.
        qam: The constellation.

    Returns:
        The extrinsic LLRs, [C, T, U, 2Q].
    """
    found, zero = trust(evidence, values), evidence.features.new_zeros(())
    sources = []
    if evidence.t is not None and evidence.variance is not None:
        variance = (evidence.variance * found.soften).clamp(1e-6, 1e30)
        sources.append((qam.llr(evidence.t, variance, evidence.prior), zero + 1))
    if evidence.mmse is not None:
        sources.append((evidence.mmse, found.mmse[..., None]))
    if evidence.list is not None:
        weight = found.list[..., None]
        if evidence.prior is not None:  # The list has followed the prior, and would only echo it.
            weight = weight * (1 - (evidence.prior / 2).tanh().square())
        temper = values.get(f"{PREFIXES[evidence.searched]}list_temper", zero).exp()
        sources.append((evidence.list * temper, weight))
    llr = pooled(sources)
    if evidence.list is None or not (evidence.searched and OF_VETO[0] in values):
        return llr
    return vetoed(llr, evidence.list, found.veto[..., None])


def vetoed(llr: Tensor, of_list: Tensor, veto: Tensor) -> Tensor:
    """Move each LLR that the list contradicts towards the list's sign, at most just past zero.

    With few paths, the list's decisions are good but its LLRs are unreliable. The mixture may
    therefore give it little weight, and the veto still lets it decide.

    Args:
        llr: The mixed LLRs, [...].
        of_list: The list's LLRs, [...].
        veto: How far an LLR is moved, broadcasting to [...].

    Returns:
        The LLRs, [...].
    """
    size = llr.abs()
    left = (size - veto).maximum(-size / VETO_DAMPING)
    return torch.where(llr * of_list < 0, llr.sign() * left, llr)


def pooled(sources: Sequence[tuple[Tensor, Tensor]]) -> Tensor:
    """Compute the LLR of a mixture: log(Σ w·P(1) / Σ w·P(0)).

    Args:
        sources: Each source's LLRs [...] and its weight w, which broadcasts to them.

    Returns:
        The LLRs, [...].
    """
    limited = [(llr.clamp(-60, 60), weight) for llr, weight in sources]  # Denormals would be slow.
    one, zero = (
        sum(weight * ((sign * llr).sigmoid() + LEAST_PROBABILITY) for llr, weight in limited)
        for sign in (1, -1)
    )
    return torch.log(one / zero)  # type: ignore[arg-type]
