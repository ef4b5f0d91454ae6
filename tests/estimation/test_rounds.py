"""Rounds of channel estimation in the Sionna blocks, in the slot and in training."""

import numpy as np
import pytest
import torch
from torch.nn.functional import softplus

import unfolded
from unfolded import System, UnfoldedError, pretrained
from unfolded.adaptive.model import Adaptive
from unfolded.estimation.interpolation import Covariances, Interpolator
from unfolded.estimation.ofdm import Slot
from unfolded.estimation.pusch import LINKS
from unfolded.estimation.studies.receiver import EstimatingReceiver, SlotReceiver
from unfolded.estimation.tuning import Tuning, tunings_of, with_tunings
from unfolded.evaluation.lineup import learned_entry
from unfolded.link.qam import power
from unfolded.link.simulation import Link
from unfolded.link.streams import Stream
from unfolded.link.tr38901 import UMi

phy = pytest.importorskip("sionna.phy")

from unfolded.sionna import OFDMDetector, OFDMDetectorWithPrior  # noqa: E402

TABLE = pretrained(16, 4, model="adaptive")
pytestmark = pytest.mark.usefixtures("shortcuts")


def fading(grid, receivers, antennas, users, layers, batch=2):
    """Paths of up to 600 ns: [batch, receivers, B, transmitters, layers, symbols, FFT]."""
    shape = batch, receivers, antennas, users, layers
    gains = torch.randn(*shape, 6, dtype=torch.complex64) / 6**0.5
    delays = torch.rand(batch, 1, 1, users, 1, 6, 1) * 600e-9
    frequencies = grid.subcarrier_spacing * torch.arange(grid.fft_size)
    h = (gains[..., None] * torch.exp(-2j * torch.pi * delays * frequencies)).sum(-2)
    return h[..., None, :].repeat(1, 1, 1, 1, 1, grid.num_ofdm_symbols, 1)


class Uplink:
    """Kronecker pilots, guard bands and a null at DC, with Sionna's nearest-pilot estimate."""

    def __init__(self, association, layers, widths, no, antennas=8):
        torch.manual_seed(0)
        phy.config.seed = 0
        receivers, users = np.shape(association)
        self.grid = phy.ofdm.ResourceGrid(
            14, 28, 30e3, users, layers, 0, (2, 1), True, "kronecker", [2, 11]
        )
        self.streams, self.widths = phy.mimo.StreamManagement(np.array(association), layers), widths
        qam = unfolded.link.qam.constellation([2**width for width in widths])
        x = qam.draw((2, self.grid.num_data_symbols, len(widths)), torch.default_generator)
        self.signs = ((2.0 * qam.bits(x) - 1) * qam.carried(x)).transpose(1, 2).flatten(2)
        self.signs = self.signs.unflatten(1, (users, layers))
        x = (x / qam.energy.sqrt()).mT.unflatten(1, (users, layers))
        h, self.no = fading(self.grid, receivers, antennas, users, layers), torch.as_tensor(no)
        self.y = phy.channel.ApplyOFDMChannel()(
            phy.ofdm.ResourceGridMapper(self.grid)(x), h, self.no
        )
        self.h = phy.ofdm.RemoveNulledSubcarriers(self.grid)(h)
        self.h_hat, self.err_var = phy.ofdm.LSChannelEstimator(self.grid, "nn")(self.y, self.no)

    def block(self, rounds, kind=OFDMDetector, **options):
        return kind(TABLE, "bit", self.grid, self.streams, self.widths, rounds=rounds, **options)

    def nats(self, llr):
        return float(softplus(-self.signs * llr)[self.signs != 0].mean())


@pytest.mark.parametrize(
    "case",
    [
        ([[1, 1]], 2, [2, 4, 4, 6], 0.2),
        ([[0, 1], [1, 0]], 2, [4] * 4, 0.2),
        ([[1, 1, 1]], 1, [4] * 3, torch.linspace(0.05, 2, 8).expand(2, 1, 8)),
    ],
    ids=["layers and mixed orders", "two receivers", "unequal noise"],
)
def test_rounds_win_back_most_of_what_estimation_loses(case):
    link = Uplink(*case)
    none, two = (
        link.nats(link.block(n)(link.y, link.h_hat, link.err_var, link.no)) for n in (0, 2)
    )
    perfect = link.nats(link.block(0)(link.y, link.h, 0.0, link.no))
    assert perfect < two < perfect + 0.35 * (none - perfect)


def test_a_perfect_estimate_loses_nothing():
    link = Uplink([[1, 1]], 2, [4] * 4, 0.4)
    plain = link.block(0)(link.y, link.h, 0.0, link.no)
    assert torch.equal(link.block(2)(link.y, link.h, 0.0, link.no), plain)
    assert link.nats(link.block(2)(link.y, link.h, 1e-6, link.no)) < 1.01 * link.nats(plain)


def test_an_empty_batch_gives_an_empty_result():
    link = Uplink([[1, 1]], 1, [4] * 2, 0.5)
    assert link.block(1)(link.y[:0], link.h_hat[:0], 0.1, 0.5).shape == link.signs[:0].shape


def test_with_a_decoders_prior_one_round_comes_near_perfect_knowledge():
    link = Uplink([[1, 1]], 2, [4] * 4, 1.5)

    def nats(rounds, h, err_var):
        block = link.block(rounds, OFDMDetectorWithPrior)
        return link.nats(block(link.y, h, 8 * link.signs, err_var, link.no))

    none, one = (nats(rounds, link.h_hat, link.err_var) for rounds in (0, 1))
    perfect = nats(0, link.h, 0.0)
    assert perfect < one < perfect + 0.25 * (none - perfect)


def test_rounds_run_in_double_precision_and_let_a_table_train():
    link = Uplink([[1, 1]], 1, [4] * 2, 0.5)
    inputs, block = (link.y, link.h_hat, link.err_var, link.no), link.block(1, precision="double")
    assert link.nats(block(*inputs)) == pytest.approx(link.nats(link.block(1)(*inputs)), rel=0.02)
    block = link.block(1, trainable=True)
    softplus(-link.signs * block(*inputs)).mean().backward()
    assert block.detector.raw.grad.isfinite().all() and block.detector.raw.grad.any()


def test_rounds_serve_in_a_pusch_receiver_with_two_layers_a_user():
    torch.manual_seed(0)
    phy.config.seed = 0
    configs = [phy.nr.PUSCHConfig(num_antenna_ports=2, num_layers=2) for _ in range(2)]
    for user, config in enumerate(configs):
        config.dmrs.dmrs_port_set = [2 * user, 2 * user + 1]
    sender = phy.nr.PUSCHTransmitter(configs)
    grid, streams = sender.resource_grid, phy.mimo.StreamManagement(np.ones((1, 2), int), 2)
    x, bits = sender(4)
    y = phy.channel.ApplyOFDMChannel()(x, fading(grid, 1, 8, 2, 2, batch=4), 0.7)

    def failures(rounds):
        detector = OFDMDetector(TABLE, "bit", grid, streams, 4, rounds=rounds)
        receiver = phy.nr.PUSCHReceiver(sender, mimo_detector=detector, stream_management=streams)
        return int((receiver(y, 0.7) != bits).any(-1).sum())

    # Of 64 such blocks, 10 fail with the rounds and 56 without. That is 1.25 and 7 of these 8.
    assert failures(2) <= 2 < 6 <= failures(0)


@pytest.mark.parametrize(
    ("name", "snr_db", "most_lost"),
    [
        *(("one_dmrs", 35, 0), ("offset_900", 20, 0), ("offset_1700", 20, 0), ("300_kmh", 40, 0)),
        *(("evm", 10, 0), ("phase_noise", 40, 0), ("plain", 70, 0), ("early", 10, 0)),
        *(("subbands", 25, 0), ("120_kmh", 29, 0), ("interferer_20", 24, 1)),
    ],
)
def test_rounds_decode_on_links_with_faults(name, snr_db, most_lost):
    link = LINKS[name]
    sent = link.draw(8 // link.users, torch.Generator().manual_seed(0))
    keys = {"paths": 8, "rounds": 2, "bundle": link.bundle}
    receiver = link.receiver(OFDMDetector(TABLE, "bit", *link.grid, link.bits_per_symbol, **keys))
    assert (receiver(*link.receive(sent, snr_db)) != sent.bits).any(-1).sum() <= most_lost


def test_rounds_read_the_grids_pilots_on_every_call():
    link = Uplink([[1, 1]], 1, [4] * 2, 0.1)
    pattern = link.grid.pilot_pattern
    sent, pattern.pilots = pattern.pilots.clone(), 1j * pattern.pilots
    block, inputs = link.block(1), (link.y, link.h_hat, link.err_var, link.no)
    pattern.pilots = sent
    assert torch.equal(block(*inputs), link.block(1)(*inputs))


def test_the_slot_stress_study_counts_what_each_receiver_loses(cli, rows):
    keys = ["study.links=interferer_20", "study.blocks=8", "snr_db=[0,23]", "output_dir=o"]
    assert "At 0 of 2 points" in cli("evaluate", "study=slot_stress", *keys)
    low, high = rows("o/results.csv")
    assert [float(low[name]) for name in ("lmmse", "no_rounds", "rounds")] == [1, 1, 1]
    assert float(high["rounds"]) < 0.2 < 0.4 < float(high["lmmse"])


def test_what_rounds_cannot_serve_is_refused(refusal):
    link = Uplink([[1, 1]], 1, [4] * 2, 0.5)
    with pytest.raises(UnfoldedError, match="needs pilots"):
        OFDMDetector(
            TABLE, "bit", phy.ofdm.ResourceGrid(14, 12, 30e3, 2), link.streams, 4, rounds=1
        )
    with pytest.raises(UnfoldedError, match="do not combine"):
        link.block(1, share=(14, 12))
    with pytest.raises(UnfoldedError, match="0 to 16"):
        link.block(-1)
    for place, name in enumerate(("y", "h_hat", "err_var", "no")):
        inputs = [link.y, link.h_hat, link.err_var, link.no]
        inputs[place] = inputs[place] * torch.nan
        with pytest.raises(UnfoldedError, match=f"^{name} has a NaN"):
            link.block(1)(*inputs)
    with pytest.raises(UnfoldedError, match=r"^prior has a NaN"):
        link.block(1, OFDMDetectorWithPrior)(link.y, link.h_hat, link.signs * torch.nan, 0.1, 0.5)
    assert "study.csi" in refusal("evaluate", "study=slot", "study.rounds=2", "study.csi=perfect")
    assert "channel=umi" in refusal("train", "model=adaptive", "antennas=4", "rounds=2")


def test_rounds_in_the_slot_are_not_told_the_true_error_and_use_the_tables_numbers():
    link = Link(System(8, 2, 16), UMi())
    slot, rng = Slot(link, 12, 30e3, 300e-9), link.rng(Stream.TEST, "t")
    seen = slot.receive(slot.send(link.qam.draw((slot.data_symbols, 2), rng), rng), 12.0, True)

    def llr(seen, rounds, table=TABLE):
        receiver = EstimatingReceiver(learned_entry(Adaptive(), table, link, None), rounds=rounds)
        return SlotReceiver(slot).detect(receiver, seen)(None)

    other = seen._replace(errors=9 * seen.errors)
    assert torch.equal(llr(other, 1), llr(seen, 1)) and not torch.equal(llr(other, 0), llr(seen, 0))
    timid = llr(seen, 1, with_tunings(TABLE, [Tuning(error=100.0)]))
    assert timid.abs().mean() < 0.7 * llr(seen, 1).abs().mean()


def test_the_slot_compares_rounds_with_the_interpolator(cli, rows, monkeypatch):
    monkeypatch.setattr("unfolded.estimation.ofdm.COVARIANCE_DROPS", 8)
    keys = ["antennas=8", "users=2", "study.frames=1", "study.subcarriers=12", "snr_db=[-15,40]"]
    cli(
        "evaluate", "study=slot", "study.rounds=[0,1]", "study.csi=estimated", *keys, "output_dir=o"
    )
    found = [(row["detector"], float(row["bler"])) for row in rows("o/results.csv")]
    names = [d + e for d in ("adaptive", "mmse") for e in ("", "_1rounds", "_interpolated")]
    assert found == [(name, bler) for name in names for bler in (1, 0)]


@pytest.mark.parametrize("spatial", [False, True])
def test_the_interpolator_is_at_least_as_good_as_sionnas(spatial):
    link = Link(System(4, 2, 16), UMi())
    slot = Slot(link, 12, 30e3, 300e-9, speed=60)
    drops = [slot.drop(link.rng(Stream.TEST, "t", number)) for number in range(8)]
    time, frequency, space = Covariances.measured(drops)
    slot.interpolator = Interpolator(
        Covariances(time, frequency, space if spatial else torch.eye(4) + 0j * space)
    )
    grid = SlotReceiver(slot).grid({"precision": "single", "device": "cpu"})[0]
    theirs = phy.ofdm.LMMSEChannelEstimator(
        grid, time, frequency, space, "f-t-s" if spatial else "f-t"
    )
    errors = torch.zeros(2)
    for number, h in enumerate(drops):
        rng = link.rng(Stream.TEST, "noise", number)
        sent = slot.send(link.qam.draw((slot.data_symbols, 2), rng), rng, h)
        seen = slot.receive(sent, 5.0, estimated=True, interpolated=True)
        found = theirs(seen.r.permute(2, 0, 1)[None, None] / 10**0.5, seen.n0 / 10)[0]
        errors += torch.stack(
            [power(x - h).mean() for x in (seen.h, found[0, 0, :, :, 0].permute(2, 3, 0, 1))]
        )
    assert errors[0] < 1.001 * errors[1] and (spatial or errors[0] > 0.95 * errors[1])


def test_training_mends_bad_numbers_for_rounds_and_changes_nothing_else(monkeypatch):
    monkeypatch.setattr("unfolded.estimation.training.DROPS", 2)
    monkeypatch.setattr("unfolded.link.tr38901.POOL_DROPS", 4)
    start = with_tunings(TABLE, [Tuning(error=30.0)])
    preset = {"epochs": 0, "steps_per_epoch": 12, "validation_symbols": 256}
    keys = {"antennas": 4, "users": 2, "channel": "umi", "preset": preset}
    table = unfolded.train(model="adaptive", init=start, rounds=1, **keys)
    record = table.training["rounds"]
    assert record["loss_after"] < record["loss_before"]
    assert all(own.error < 30 for own in tunings_of(table, 1))
    assert table.to_dict()["parameters"] == TABLE.to_dict()["parameters"]
    assert (table.name, table.training["started_from"]) == (TABLE.name, TABLE.training)
