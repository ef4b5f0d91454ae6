"""The detector that runs PS-ADMM's bit-true model. Its inverses stay in floating point."""

from collections import deque
from collections.abc import Iterator

import torch
from torch import Tensor

from unfolded.detectors.base import Detector
from unfolded.link.channel import Observation
from unfolded.models.integers import Arithmetic, on_cpu
from unfolded.models.ps_admm.detector import PSADMM
from unfolded.models.ps_admm.fixed_point import integer
from unfolded.models.ps_admm.fixed_point.factors import Factorization, check_rho

ENTRIES_AT_ONCE = 2**19  # Of the matrices and the signals of the channels that run together.


class BitTruePSADMM(Detector):
    """PS-ADMM in integers, from the matched filter's output to 8-bit LLRs.

    It runs on the CPU, wherever its inputs are. Estimates and LLRs come back as the numbers that
    their codes stand for.

    Args:
        exact: The same detector in floating point.
        word_length: The number of bits in a word, from 6 to 16.

    Raises:
        UnfoldedError: If the word is too short for the order, or for the range of the table's ρ.
    """

    def __init__(self, exact: PSADMM, word_length: int) -> None:
        super().__init__(exact.qam.order)
        self.exact = exact
        self._values = exact.current_values(torch.empty(0, dtype=torch.float64, device="cpu"))
        self.arithmetic = Arithmetic(integer.SignalFormats.of(word_length, self.qam.planes))
        check_rho(self._values["rho"].tolist(), self.arithmetic.formats)

    def check(self, antennas: int, users: int) -> None:
        self.exact.check(antennas, users)

    def saturations(self) -> dict[str, float]:
        """The share of each signal's values that have saturated so far."""
        return self.arithmetic.saturations()

    def inputs(self, observation: Observation) -> Iterator[tuple[Tensor, Factorization]]:
        """For a few channels at a time: the codes of Hᴴr/B [C, T, U, 2], and the factorisation."""
        seen, a = on_cpu(observation).with_one_noise_each(), self.arithmetic
        (count, vectors, antennas), users = seen.r.shape, seen.channel.h.shape[2]
        together = max(
            ENTRIES_AT_ONCE // (users * (4 * vectors + users * self.exact.table.layers)), 1
        )
        for first in range(0, count, together):
            chunk = slice(first, first + together)
            part = Observation(
                seen.channel[chunk], seen.r[chunk], seen.n0.expand(count, 1, 1)[chunk]
            )
            matched = a.quantize("matched", torch.view_as_real(part.matched).double() / antennas)
            yield matched, Factorization(part, self._values, self.exact.model.normalize, a.formats)

    def estimate(self, observation: Observation) -> Tensor:
        codes = torch.cat([self._last_layer(*part)["x0"] for part in self.inputs(observation)])
        return torch.view_as_complex(self._numbers("x0", codes, observation))

    def soft(self, observation: Observation) -> Tensor:
        codes = []
        for matched, factors in self.inputs(observation):
            last, weights = self._last_layer(matched, factors), factors.demapper(self.qam)
            llr = integer.demap(last, weights, self.arithmetic, self.qam.planes)["llr"]
            codes.append(llr * factors.active[..., None])
        return self._numbers("llr", torch.cat(codes), observation)

    def _last_layer(self, matched: Tensor, factors: Factorization) -> dict[str, Tensor]:
        return deque(integer.layers(matched, factors.layers(), self.arithmetic), maxlen=1)[0]

    def _numbers(self, name: str, codes: Tensor, observation: Observation) -> Tensor:
        """What the codes of a signal stand for, in the observation's precision and device."""
        codes = codes.view(*observation.r.shape[:2], *codes.shape[2:])
        return codes.to(observation.n0) / 2 ** getattr(self.arithmetic.formats, name).fraction
