"""Two stages of the adaptive model as detectors of their own. Both run in the kernel."""

from abc import abstractmethod
from typing import Any, ClassVar

import torch
from torch import Tensor

from unfolded.adaptive.belief import Belief
from unfolded.adaptive.channel import Users
from unfolded.adaptive.linear import Linear
from unfolded.adaptive.search import MAX_PATHS, list_llr, search
from unfolded.detectors.base import Detector, front_end_cost
from unfolded.detectors.inputs import Array, Call
from unfolded.detectors.linear import MMSE
from unfolded.errors import check_range, check_whole
from unfolded.kernel import native
from unfolded.link.channel import Channel, Observation
from unfolded.system import System


class _Stage(Detector):
    mixed_orders = True
    kind: ClassVar[int]

    @abstractmethod
    def _in_torch(self, linear: Linear, active: Tensor, prior: Tensor | None) -> Tensor:
        """The LLRs that the kernel gives."""

    def _program(self) -> native.Program:
        return native.Program(self.kind).for_users(self.qam)

    def estimate(self, observation: Observation) -> Tensor:
        """The decided symbols."""
        llr, prior = self.soft(observation), observation.prior
        return self.qam.modulate((llr if prior is None else llr + prior) > 0).to(observation.r)

    def soft(self, observation: Observation) -> Tensor:
        llr = native.attempt(self._program, native.Problem.of(observation), True)
        if llr is not None:
            return llr
        seen = observation.with_one_noise_each()
        users = Users.of(seen.channel, seen.n0, torch.ones(()), self.qam)
        linear = Linear.of(seen, users, Belief.of(seen, self.qam))
        llr = self._in_torch(linear, users.active, seen.prior) * self.qam.carried(users.active)
        return llr.view(*observation.matched.shape, -1)

    def llr(self, r: Array, h: Array | Channel, n0: Array | float) -> Array:
        """As `AdaptivePSADMM.llr`."""
        call = Call.of(r, h, n0)
        problem = native.Problem(call.r, call.h, call.n0)
        llr = None if call.channel else native.attempt(self._program, problem, True)
        if llr is None:
            return call.shaped(call.chunked(lambda seen, _: self.soft(seen), MAX_PATHS))
        return call.shaped(self._finished(llr))

    def _finished(self, llr: Tensor) -> Tensor:
        return llr


class KBest(_Stage):
    """The ordered K-best search alone, with max-log LLRs.

    Args:
        qam: The QAM order, or an order for each user.
        paths: K, the number of candidates that the search keeps.
        llr_limit: The largest magnitude of an LLR.
        wide_start: Whether the first user gets 4 x 4 children, as in the shipped tables.
    """

    kind = native.SEARCH
    tunable_for_codes = {"llr_limit": (6.0, 3.0, 4.0, 5.0, 8.0, 12.0)}

    def __init__(
        self, qam: Any, paths: int = MAX_PATHS, llr_limit: float = 6.0, wide_start: bool = False
    ) -> None:
        super().__init__(qam)
        check_whole("paths", paths, 1, MAX_PATHS)
        check_range("llr_limit", llr_limit, 1e-3, 1e4)
        self.paths, self.llr_limit = paths, llr_limit
        self._wide_start = bool(wide_start)

    def soft(self, observation: Observation) -> Tensor:
        return self._finished(super().soft(observation))

    def _finished(self, llr: Tensor) -> Tensor:
        return llr.clamp(-self.llr_limit, self.llr_limit)

    def _program(self) -> native.Program:
        return super()._program()._replace(paths=self.paths, wide_start=self._wide_start)

    def _in_torch(self, linear: Linear, active: Tensor, prior: Tensor | None) -> Tensor:
        return list_llr(*search(linear, active, self.qam, self.paths, self._wide_start), self.qam)


class CompiledMMSE(_Stage):
    """Unbiased MMSE. With a prior it first cancels the other users, by one inverse a channel.

    Args:
        qam: The QAM order, or an order for each user.
    """

    kind, takes_priors = native.MMSE, True
    counted_as = MMSE  # In study=cost, which gives it no prior.

    def multiplications(self, system: System) -> float:
        return front_end_cost(system, inverses=1) + system.users**2

    def _in_torch(self, linear: Linear, active: Tensor, prior: Tensor | None) -> Tensor:
        return self.qam.llr(linear.t, linear.variance, prior)
