"""A table without layers: MMSE and the search, which share one inverse, behind the guard."""

from typing import NamedTuple

from torch import Tensor

from unfolded.adaptive import guard, output
from unfolded.adaptive.belief import Belief
from unfolded.adaptive.channel import Users
from unfolded.adaptive.linear import Linear
from unfolded.adaptive.search import list_llr, search
from unfolded.link.channel import Observation
from unfolded.link.qam import QAM
from unfolded.models.parameters import Values


class Searched(NamedTuple):
    """What MMSE and the search have found. It has the methods of `Findings`."""

    t: Tensor  # MMSE's unbiased estimate: [C, T, U]
    active: Tensor
    found: guard.Evidence

    @staticmethod
    def of(observation: Observation, values: Values, qam: QAM, paths: int) -> "Searched":
        """Run MMSE and the search.

        Args:
            observation: T vectors on each of C channels, with one N0 for each channel.
            values: The table's values by name.
            qam: The constellation.
            paths: The number of paths, or 0 for MMSE alone.

        Returns:
            Their results, before the guard mixes them.
        """
        users = Users.of(observation.channel, observation.n0, observation.n0.new_ones(()), qam)
        belief = Belief.of(observation, qam)
        linear = Linear.of(observation, users, belief, "fine_floor" in values)
        features, listed = output.channel_features(linear, users, belief), None
        if paths:
            x, costs = search(linear, users.active, qam, paths, output.has_wide_start(values))
            count = users.active.sum(-1, keepdim=True).clamp(min=1).to(costs)
            features |= output.search_features(costs, costs[0], paths, count)
            listed = list_llr(x, costs, qam)
        mmse = qam.llr(linear.t, linear.variance, belief.prior)
        stacked = output.stack_features(features, linear.t.real)
        evidence = guard.Evidence(None, None, belief.prior, mmse, listed, stacked, searched=True)
        return Searched(linear.t, users.active, evidence)

    def evidence(self, values: Values, qam: QAM) -> guard.Evidence:
        """Return what the guard mixes. Without layers, it does not depend on the arguments."""
        return self.found

    def llr(self, values: Values, qam: QAM) -> Tensor:
        """Return the extrinsic LLRs [C, T, U, 2Q]. Without paths, they are MMSE's."""
        assert self.found.mmse is not None
        llr = self.found.mmse if self.found.list is None else guard.mix(self.found, values, qam)
        return llr * qam.carried(self.active)

    def estimate(self, values: Values, qam: QAM) -> Tensor:
        """Return MMSE's estimate [C, T, U], moved so that slicing gives the LLRs' decisions."""
        llr, prior = self.llr(values, qam).detach(), self.found.prior
        return output.within_cells(self.t, llr if prior is None else llr + prior, qam) * self.active
