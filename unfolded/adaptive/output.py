"""From the layers, MMSE and the search to one estimate, or to LLRs."""

from typing import NamedTuple

import torch
from torch import Tensor

from unfolded.adaptive import branches, guard
from unfolded.adaptive.belief import Belief
from unfolded.adaptive.channel import Factors, Users, factorize
from unfolded.adaptive.iteration import pull, unroll
from unfolded.adaptive.linear import Linear
from unfolded.adaptive.search import list_llr, search
from unfolded.link.channel import Observation
from unfolded.link.devices import constant
from unfolded.link.qam import QAM
from unfolded.models.parameters import Values

WIDEST_OFFSET = 1 - 2**-10  # Of an estimate from the level that it is to be sliced to.
DEEPEST = 1e3  # The most that the last path's cost counts above the first's.


class Findings(NamedTuple):
    """All that does not depend on the values of the demapper."""

    belief: Belief
    factors: Factors
    candidates: branches.Candidates
    pull: Tensor | None  # How far the prior moves the last t towards its mean: [C, T, U, 2]
    linear: Linear | None  # None where the layers alone give the result.
    mmse: Tensor | None
    list: Tensor | None
    features: dict[str, Tensor]
    searched: bool = False

    @staticmethod
    def of(
        observation: Observation, values: Values, qam: QAM, branch_count: int, paths: int
    ) -> "Findings":
        users = Users.of(observation.channel, observation.n0, values["rho"], qam)
        belief = Belief.of(observation, qam)
        factors = factorize(users, belief.uncertainty, values, branch_count, observation.r)
        layers = unroll(observation.matched, factors, belief, values, qam)
        candidates = branches.Candidates.of(layers, observation, qam)
        last = pull(factors, belief, values["trust"][-1], qam)
        guarded = guard.WEIGHTS[0] in values
        if not (guarded or paths):
            return Findings(belief, factors, candidates, last, None, None, None, {})

        linear = Linear.of(observation, users, belief, "fine_floor" in values)
        active = factors.active
        x = qam.slice(candidates.t) * active
        cost = linear.cost(x[0]) + candidates.misfit / factors.n0
        count = active.sum(-1, keepdim=True).clamp(min=1).to(cost)
        own = cost.amin(0)
        lead = linear.cost(qam.slice(linear.t) * active) - own
        features = channel_features(linear, users, belief) | {
            "misfit": (linear.distance(x[0]) / count + 0.5).log().clamp(max=6),
            "lead": lead.clamp(0, DEEPEST).log1p(),
            "lag": (-lead).clamp(0, DEEPEST).log1p(),
        }
        if paths:
            found, costs = search(linear, active, qam, paths, has_wide_start(values))
            x, cost = torch.cat([x, found]), torch.cat([cost, costs])
            features |= search_features(costs, cost.amin(0), paths, count)
        listed = list_llr(x, cost, qam) if len(x) > 1 else None
        if listed is not None:
            features.setdefault("depth", features["base"])
            features["gain"] = (cost[0] - cost.amin(0)).clamp(0, DEEPEST).log1p()
        mmse = qam.llr(linear.t, linear.variance, belief.prior) if guarded else None
        return Findings(
            belief, factors, candidates, last, linear, mmse, listed, features, paths > 0
        )

    def evidence(self, c: Values, qam: QAM) -> guard.Evidence:
        factors, features = self.factors, dict(self.features)
        t, scatter = self.candidates.average(factors, c, qam)
        doubts = branches.doubt(self._pulled(t), factors, c, qam)
        variance = branches.least_variance(factors, c) + c["scatter"] * scatter
        variance = (variance + c["doubt_leak"] * (doubts @ factors.leaks)).clamp(1e-6, 1e30)
        if self.linear:
            count = factors.active.sum(-1, keepdim=True).clamp(min=1)
            features["doubt"] = (doubts.sum(-1, keepdim=True) / count + 0.02).log()
        stacked = stack_features(features, variance)
        return guard.Evidence(
            t, variance, self.belief.prior, self.mmse, self.list, stacked, self.searched
        )

    def llr(self, c: Values, qam: QAM) -> Tensor:
        """[C, T, U, 2Q], less the prior."""
        return self._llr(self.evidence(c, qam), c, qam)

    def estimate(self, c: Values, qam: QAM) -> Tensor:
        """[C, T, U]. With a guard, a search or a prior, it is sliced to what the LLRs decide."""
        t, prior = self.candidates.best(), self.belief.prior
        if self.linear is None and prior is None:
            return t
        evidence = self.evidence(c, qam)
        if self.linear and self.mmse is not None:
            weight = guard.trust(evidence, c).mmse
            assert evidence.t is not None
            t = self.linear.t + (evidence.t - self.linear.t) / (1 + weight)
        llr = self._llr(evidence, c, qam).detach()
        moved = within_cells(t, llr if prior is None else llr + prior, qam)
        if self.linear is None:
            informed = self.belief.certainty(qam) > 0
            parts = torch.where(informed, torch.view_as_real(moved), torch.view_as_real(t))
            moved = torch.view_as_complex(parts)
        return moved * self.factors.active

    def _llr(self, evidence: guard.Evidence, c: Values, qam: QAM) -> Tensor:
        if self.linear is None:
            assert evidence.t is not None and evidence.variance is not None
            llr = qam.llr(evidence.t, evidence.variance, evidence.prior)
            llr = llr / (1 + llr.abs() / c["llr_limit"][..., None])
        else:
            llr = guard.mix(evidence, c, qam)
        return llr * qam.carried(self.factors.active)

    def _pulled(self, t: Tensor) -> Tensor:
        if self.pull is None:
            return t
        mean, parts = torch.view_as_real(self.belief.mean), torch.view_as_real(t)
        return torch.view_as_complex(parts + self.pull * (mean - parts))


def channel_features(linear: Linear, users: Users, belief: Belief) -> dict[str, Tensor]:
    """Those of the guard that all vectors of a channel share: [C, 1, 1 or U]."""
    energy, variance = users.energy.to(linear.typical), linear.typical
    count = users.active.sum(-1, keepdim=True).clamp(min=1).to(variance)
    return {
        "base": torch.ones_like(count),
        "size": count.log(),
        "unknown": ((belief.uncertainty - 1) * users.active).sum(-1, keepdim=True) / count,
        "noise": variance.log().clamp(-4, 4),
        "loss": (variance / linear.alone).log().clamp(0, 8),
        "blur": variance / (variance + energy),
        "order": energy.log(),
        "known": 1 - belief.uncertainty,
    }


def search_features(costs: Tensor, least: Tensor, paths: int, count: Tensor) -> dict[str, Tensor]:
    """From the paths' `costs` and the `least` of any candidate, for so many active users.

    The sent vector costs 0, give or take √U. Far above that, the model of the signal is wrong.
    """
    depth = (costs[-1] - costs[0]).clamp(0, DEEPEST)
    deviations = least / count.sqrt()
    return {
        "depth": (depth if len(costs) == paths else torch.full_like(depth, DEEPEST)).log1p(),
        "excess": deviations.clamp(0, DEEPEST).log1p(),
        "outlier": (deviations - 2).clamp(0, 4),
    }


def stack_features(features: dict[str, Tensor], like: Tensor) -> Tensor:
    """[C, T, U, FEATURES], with zeros for those that do not apply."""
    columns = [features.get(name, torch.zeros_like(like)) for name in guard.FEATURES]
    return torch.stack([column.expand_as(like) for column in columns], -1)


def has_wide_start(values: Values) -> bool:
    return "wide_start" in values


def within_cells(t: Tensor, llr: Tensor, qam: QAM) -> Tensor:
    """t, moved as little as it takes to be sliced to the symbols that the LLRs decide."""
    level, parts = torch.view_as_real(qam.modulate(llr > 0).to(t)), torch.view_as_real(t)
    peak = constant(qam.peak, parts)[..., None]
    low = torch.where(level > -peak, level - WIDEST_OFFSET, -torch.inf)
    high = torch.where(level < peak, level + WIDEST_OFFSET, torch.inf)
    return torch.view_as_complex(parts.clamp(low, high))
