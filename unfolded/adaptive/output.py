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
    """What the layers, MMSE and the search have found, before the demapper and the guard."""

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
        """Run the layers, and MMSE and the search where they are needed.

        Args:
            observation: T vectors on each of C channels, with one N0 for each channel.
            values: The table's values by name.
            qam: The constellation.
            branch_count: The number of branches.
            paths: The number of paths, or 0 for no search.

        Returns:
            Their results, which do not depend on the demapper's values.
        """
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
        best_cost = cost.amin(0)
        lead = linear.cost(qam.slice(linear.t) * active) - best_cost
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
        """Return what the guard mixes, with the layers' variance under the table's values `c`."""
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
        """Return the extrinsic LLRs [C, T, U, 2Q] under the table's values `c`."""
        return self._llr(self.evidence(c, qam), c, qam)

    def estimate(self, c: Values, qam: QAM) -> Tensor:
        """Return the estimates [C, T, U] under the table's values `c`.

        With a guard, a search or a prior, they are moved so that slicing gives the LLRs' decisions.
        """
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
    """Return, by name, the guard's features that a channel's vectors share: [C, 1, 1 or U]."""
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
    """Compute the guard's features of the search.

    The sent vector costs 0, give or take √U. Far above that, the model of the signal is wrong.

    Args:
        costs: The paths' costs in rising order, [paths or fewer, C, T, 1].
        least: The lowest cost of any candidate, [C, T, 1].
        paths: The number of paths that was asked for.
        count: The number of active users, [C, 1, 1].

    Returns:
        The features by name, each [C, T, 1].
    """
    depth = (costs[-1] - costs[0]).clamp(0, DEEPEST)
    deviations = least / count.sqrt()
    return {
        "depth": (depth if len(costs) == paths else torch.full_like(depth, DEEPEST)).log1p(),
        "excess": deviations.clamp(0, DEEPEST).log1p(),
        "outlier": (deviations - 2).clamp(0, 4),
    }


def stack_features(features: dict[str, Tensor], like: Tensor) -> Tensor:
    """Put the guard's features in their order.

    Args:
        features: Some features by name. The others become zero.
        like: A real tensor [C, T, U], to which each is expanded.

    Returns:
        [C, T, U, FEATURES].
    """
    columns = [features.get(name, torch.zeros_like(like)) for name in guard.FEATURES]
    return torch.stack([column.expand_as(like) for column in columns], -1)


def has_wide_start(values: Values) -> bool:
    """Return whether the table gives the search's first user 4 x 4 children."""
    return "wide_start" in values


def within_cells(t: Tensor, llr: Tensor, qam: QAM) -> Tensor:
    """Move estimates as little as it takes for slicing to give the LLRs' decisions.

    Args:
        t: The estimates, complex [C, T, U].
        llr: [C, T, U, 2Q].
        qam: The constellation.

    Returns:
        Complex [C, T, U].
    """
    level, parts = torch.view_as_real(qam.modulate(llr > 0).to(t)), torch.view_as_real(t)
    peak = constant(qam.peak, parts)[..., None]
    low = torch.where(level > -peak, level - WIDEST_OFFSET, -torch.inf)
    high = torch.where(level < peak, level + WIDEST_OFFSET, torch.inf)
    return torch.view_as_complex(parts.clamp(low, high))
