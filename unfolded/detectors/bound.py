"""The matched-filter bound (Tse and Viswanath, 2005, section 8.3)."""

from torch import Tensor

from unfolded.detectors.base import Detector
from unfolded.errors import UnfoldedError
from unfolded.link.channel import Observation


class Bound(Detector):
    """A matched filter after a genie has removed all other users. No receiver does better.

    The estimate of user u is x_u + h_uᴴ·n / ‖h_u‖², with the variance N0 / ‖h_u‖².

    Args:
        qam: The QAM order, or an order for each user.
    """

    mixed_orders = True

    def estimate(self, observation: Observation) -> Tensor:
        if (x := observation.sent) is None:
            raise UnfoldedError("The bound needs the sent symbols. Run it in an evaluation.")
        channel = observation.channel
        return x + (observation.matched - x @ channel.gram.mT) / channel.column_power

    def soft(self, observation: Observation) -> Tensor:
        variance = observation.n0 / observation.channel.column_power
        return self.qam.llr(self.estimate(observation), variance.clamp(min=1e-6))
