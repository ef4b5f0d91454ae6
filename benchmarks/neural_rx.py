"""The PUSCH of NVIDIA's neural receiver (Cammerer et al., arXiv:2312.02601, NVlabs/neural_rx).

Run as a script, it times the receivers. `results.py` measures their block error rates.
"""

import json
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from baselines import fastest
from pages import Cell, publish, three_digits
from runs import Curves
from torch import Tensor

import unfolded
import unfolded.sionna
from unfolded.evaluation import paired
from unfolded.evaluation.summary import by
from unfolded.files import write_atomic
from unfolded.link.streams import Stream, generator, normal
from unfolded.link.tr38901 import sionna_seed

CARRIER, LIGHT = 2.14e9, 299_792_458
USERS = (("B100", 400.0), ("C300", 100.0))  # The TDL model, and the highest Doppler shift in Hz.
SLOTS, ITERATIONS = 64, (4, 2, 2, 4, 8)  # The decoder checks its blocks after each so many.
NEAR, FAR = (1.25, 1.75, 2.25, 2.75), (3.25, 4.0, 4.75, 5.5)  # Eb/N0 in dB.
TABLE = unfolded.pretrained(4, 2, model="adaptive")
# No layers, and a guard that gives the search's bit probabilities 8 times the weight of MMSE's.
UNLEARNED = unfolded.Table(model="adaptive", parameters={"paths_rescue_base": np.array(-10.0)})


@cache
def transmitter() -> Any:
    from sionna.phy import nr

    configs = [nr.PUSCHConfig() for _ in USERS]
    for user, config in enumerate(configs):
        config.carrier.subcarrier_spacing, config.carrier.n_size_grid = 30, 132
        config.num_antenna_ports, config.precoding, config.tpmi = 2, "codebook", 2
        config.dmrs.additional_position, config.dmrs.num_cdm_groups_without_data = 1, 2
        config.dmrs.dmrs_port_set, config.tb.mcs_index = [2 * user], 14
    return nr.PUSCHTransmitter(configs)


def draw(number: int, slots: int) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The bits, the channel, the received signal and unit noise."""
    from sionna.phy import channel

    rng, grid = generator(0, Stream.TEST, "neural_rx", number), transmitter().resource_grid
    with sionna_seed(rng.initial_seed()):
        x, bits = transmitter()(slots)
        responses = []
        for name, doppler in USERS:
            keys = {"max_speed": doppler * LIGHT / CARRIER, "num_rx_ant": 4, "num_tx_ant": 2}
            model = channel.tr38901.TDL(name, 1e-9 * int(name[1:]), CARRIER, **keys)
            responses.append(channel.GenerateOFDMChannel(model, grid)(slots))
    h = torch.cat(responses, 3)
    signal = (h * x[:, None, None]).sum((3, 4))
    return bits, h, signal, normal(signal.shape, rng)


def detector(table: unfolded.Table = TABLE, **keys: Any) -> Any:
    from sionna.phy import mimo

    grid = transmitter().resource_grid, mimo.StreamManagement(np.ones((1, 2), int), 1)
    return unfolded.sionna.OFDMDetector(table, "bit", *grid, 4, **keys)


def noise_at(ebn0_db: float) -> Tensor:
    from sionna.phy.utils import ebnodb2no

    sender = transmitter()
    return ebnodb2no(ebn0_db, 4, sender._target_coderate, sender.resource_grid)


class EarlyStopping(torch.nn.Module):
    """Sionna's belief propagation, which leaves a code block alone once its CRC holds."""

    def __init__(self, decoder: Any) -> None:
        from sionna.phy.fec.ldpc import LDPC5GDecoder

        super().__init__()
        self.check = decoder._cb_crc_decoder
        self.decode = LDPC5GDecoder(decoder._tb_encoder.ldpc_encoder, return_state=True)

    def forward(self, llr: Tensor) -> Tensor:
        rows, state = llr.flatten(0, -2), None
        found, left = rows.new_zeros(len(rows), self.decode.encoder.k), torch.arange(len(rows))
        for count in ITERATIONS:
            found[left], state = self.decode(rows[left], num_iter=count, msg_v2c=state)
            wrong = ~self.check(found[left])[1][:, 0].bool()
            if not wrong.any():
                break
            left, state = left[wrong], state[wrong]
        return found.unflatten(0, llr.shape[:-1])


def receivers() -> dict[str, tuple[Any, tuple[float, ...]]]:
    """Each with the Eb/N0 at which it runs. The others are held against the first."""
    from sionna.phy import nr, ofdm

    decoder = nr.TBDecoder(transmitter()._tb_encoder)
    decoder._decoder = EarlyStopping(decoder)
    receiver = partial(nr.PUSCHReceiver, transmitter(), tb_decoder=decoder)
    streams = (plain := receiver())._stream_management
    sizes = transmitter().resource_grid, streams
    exact = ofdm.MaximumLikelihoodDetector("bit", "app", *sizes, "qam", 4)
    return {
        "perfect": (receiver("perfect", exact), NEAR),
        "rounds": (receiver(mimo_detector=detector(paths=8, rounds=2)), NEAR),
        "defaults": (receiver(None, detector(replace(TABLE, extra={}), paths=8, rounds=2)), NEAR),
        "unlearned": (receiver(None, detector(UNLEARNED, paths=8, rounds=2)), NEAR),
        "no_rounds": (receiver(mimo_detector=detector(paths=8)), FAR),
        "lmmse": (plain, FAR),
    }


@torch.no_grad()
def block_errors(folder: Path) -> Curves:
    """All receivers see the same slots, and decode with up to 20 iterations."""
    lost: dict[tuple[str, float], list[int]] = {}
    lineup = receivers()
    for number in range(SLOTS):
        if not (path := folder / f"{number}.json").exists():
            write_atomic(path, json.dumps(_lost_in(number, lineup)))
        for name, ebn0_db, counts in json.loads(path.read_text("utf-8")):
            lost.setdefault((name, ebn0_db), []).extend(counts)
    rows = [
        {"detector": name, "snr_db": ebn0_db, "blocks": 2 * SLOTS, "frame_errors": counts}
        | {"bler": sum(counts) / (2 * SLOTS), "parameters": ""}
        for (name, ebn0_db), counts in lost.items()
    ]
    return by(paired.compare(rows, dict.fromkeys(lineup, ""), 0.1)[0], "detector")


def _lost_in(number: int, lineup: dict[str, tuple[Any, tuple[float, ...]]]) -> list[Any]:
    """A slot that a receiver has decoded counts as decoded at each higher Eb/N0 too."""
    bits, h, signal, noise = draw(number, 1)
    found = []
    for name, (receiver, points) in lineup.items():
        lost = None
        for ebn0_db in points:
            if lost != 0:
                n0 = noise_at(ebn0_db)
                lost = int((receiver(signal + n0.sqrt() * noise, n0, h) != bits).any(-1).sum())
            found.append((name, ebn0_db, [lost]))
    return found


@torch.no_grad()
def times() -> None:
    """From the grid and its least-squares estimate to LLRs, at an Eb/N0 of 2.25 dB."""
    from sionna.phy import nr

    plain, cells = nr.PUSCHReceiver(transmitter()), []
    for slots in (1, 8):
        (bits, _, signal, noise), n0 = draw(0, slots), noise_at(2.25)
        y, coded = signal + n0.sqrt() * noise, transmitter()._tb_encoder(bits)
        inputs = y, *plain._channel_estimator(y, n0), n0
        blocks = {"Sionna's LMMSE": plain._mimo_detector, "`paths=8`": detector(paths=8)}
        blocks["`paths=8, rounds=2`"] = detector(paths=8, rounds=2)
        tasks: dict[str, Any] = {n: partial(b, *inputs) for n, b in blocks.items()}
        for name, seconds in fastest(tasks, 7).items():
            ber = float(((tasks[name]()[:, :, 0] > 0) != coded).float().mean())
            column = "one slot a call" if slots == 1 else f"{slots} slots a call"
            cells.append(Cell(name, column, three_digits(1e3 * seconds / slots), ber))
    publish("neural receiver times", "detector", cells)


if __name__ == "__main__":
    times()
