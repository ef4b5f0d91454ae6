"""Sionna's 5G LDPC code for each user, with a decoder that can feed back what it has learned."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded.errors import UnfoldedError
from unfolded.link.devices import indexed
from unfolded.link.simulation import Link
from unfolded.system import planes_of

CHECK_EVERY = 4  # Iterations. A code block that is right by then is decoded no further.

Detect = Callable[[Tensor | None], Tensor]  # From a prior or None to LLRs, both [symbols, U, 2Q].


class Message(NamedTuple):
    blocks: list[Tensor]  # For each order, what its code blocks hold: [users · blocks, k]
    symbols: Tensor  # [symbols, U]


class _Coder:
    """The users of one order. What one code block cannot hold becomes a transport block."""

    def __init__(
        self, users: np.ndarray, width: int, symbols: int, rate: float, device: str
    ) -> None:
        with torch.random.fork_rng(devices=[]):  # Importing Sionna reseeds torch.
            from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder

        self.users, self.width, self.n = users, width, symbols * width
        place: dict[str, Any] = {"precision": "single", "device": device}
        self.transport = None
        try:
            self.ldpc = LDPC5GEncoder(round(rate * self.n), self.n, width, **place)
        except ValueError:
            self.transport = _transport_encoder(self.n, rate, width, place)
            self.ldpc = self.transport.ldpc_encoder
        self.k = self.transport.tb_size if self.transport else self.ldpc.k
        self.decoder = LDPC5GDecoder(self.ldpc, return_state=True, **place)
        soft = {"hard_out": False, "return_infobits": False, "return_state": True}
        self.soft_decoder = LDPC5GDecoder(self.ldpc, **soft, **place)

    def encode(self, bits: Tensor) -> tuple[Tensor, Tensor]:
        """The content of the code blocks, and the codewords [users, n]."""
        if not (transport := self.transport):
            return bits, self.ldpc(bits)
        blocks = transport.tb_crc_encoder(bits).view(len(bits) * transport.num_cbs, -1)
        check = transport.cb_crc_encoder
        return check(blocks) if check else blocks, transport(bits)

    def to_blocks(self, llr: Tensor) -> Tensor:
        """From LLRs [symbols, U, 2Q] to those of the code blocks."""
        rows = llr[:, self.users, : self.width].transpose(0, 1).flatten(1)
        if self.transport:
            places = self.transport.output_perm_inv
            rows = pad(rows, (0, len(places) - self.n))[:, places]
        return rows.reshape(-1, self.ldpc.n)

    def from_blocks(self, blocks: Tensor) -> Tensor:
        """The inverse of `to_blocks`, for these users and bits alone."""
        rows = blocks.view(len(self.users), -1)
        if self.transport:
            rows = rows[:, self.transport.output_perm_inv.argsort()[: self.n]]
        return rows.unflatten(1, (-1, self.width)).transpose(0, 1)

    def failures(self, llr: Tensor, state: Tensor | None, sent: Tensor, iterations: int) -> Tensor:
        """Whose message is wrong after so many more iterations."""
        wrong = torch.arange(len(llr), device=llr.device)
        while iterations > 0 and len(wrong):
            bits, state = self.decoder(
                llr[wrong], num_iter=min(iterations, CHECK_EVERY), msg_v2c=state
            )
            still = (bits != sent[wrong]).any(-1)
            wrong, state, iterations = wrong[still], state[still], iterations - CHECK_EVERY
        return wrong.bincount(minlength=len(llr)).view(len(self.users), -1).any(-1)


def _transport_encoder(n: int, rate: float, width: int, place: dict[str, Any]) -> Any:
    from sionna.phy.nr import TBEncoder
    from sionna.phy.nr.utils import calculate_tb_size

    sizes = {"num_coded_bits": n, "target_coderate": rate}
    try:
        size = int(
            calculate_tb_size(modulation_order=width, target_tb_size=round(rate * n), **sizes)[0]
        )
        return TBEncoder(size, **sizes, num_bits_per_symbol=width, use_scrambler=False, **place)
    except (ValueError, AssertionError) as error:
        raise UnfoldedError(
            f"5G has no LDPC code of length {n} and rate {rate} ({error}) "
            "Change study.rate or the size of a frame."
        ) from None


class Code:
    """One message over so many `symbols` for each user, at that user's order."""

    def __init__(self, link: Link, symbols: int, rate: float, iterations: int) -> None:
        self.link, self.symbols, self.iterations = link, symbols, iterations
        orders = np.broadcast_to(link.order, link.system.users)
        self.coders = [
            _Coder(
                np.flatnonzero(orders == order),
                2 * planes_of(order),
                symbols,
                rate,
                indexed(link.device),
            )
            for order in np.unique(orders).tolist()
        ]
        self.message_bits = np.zeros(len(orders))
        for coder in self.coders:
            self.message_bits[coder.users] = coder.k

    def __str__(self) -> str:
        return "LDPC " + ", ".join(f"({coder.n}, {coder.k})" for coder in self.coders)

    def encode(self, rng: torch.Generator) -> Message:
        """A random message."""
        link, contents = self.link, []
        labels = torch.zeros(
            link.system.users, self.symbols, 2 * link.qam.planes, device=link.device
        )
        for coder in self.coders:
            bits = torch.randint(2, (len(coder.users), coder.k), generator=rng)
            blocks, codewords = coder.encode(bits.float().to(link.device))
            labels[coder.users, :, : coder.width] = codewords.view(len(bits), -1, coder.width)
            contents.append(blocks)
        return Message(contents, link.qam.modulate(labels.transpose(0, 1)))

    def receive(self, detect: Detect, passes: int) -> tuple[Tensor, Sequence[Tensor | None], int]:
        """The last pass's LLRs, the decoders' states, and the iterations that are left.

        The passes share the iterations evenly. Between them each decoder keeps its messages, and
        hands the detector its a-posteriori LLRs.
        """
        llr, per_pass = detect(None), self.iterations // passes
        states: list[Tensor | None] = [None] * len(self.coders)
        for _ in range(passes - 1):
            prior = torch.zeros_like(llr)
            for i, coder in enumerate(self.coders):
                found, states[i] = coder.soft_decoder(
                    coder.to_blocks(llr), num_iter=per_pass, msg_v2c=states[i]
                )
                prior[:, coder.users, : coder.width] = coder.from_blocks(found)
            llr = detect(prior)
        return llr, states, self.iterations - per_pass * (passes - 1)

    def failures(self, detect: Detect, message: Message, passes: int = 1) -> np.ndarray:
        """Whose message decodes wrongly: bool [U]."""
        llr, states, iterations = self.receive(detect, passes)
        wrong = np.zeros(llr.shape[1], bool)
        for coder, state, sent in zip(self.coders, states, message.blocks, strict=True):
            wrong[coder.users] = coder.failures(coder.to_blocks(llr), state, sent, iterations).cpu()
        return wrong
