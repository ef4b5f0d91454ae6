"""The coded studies, their slot and their statistics."""

import runpy
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from scipy.stats import norm
from support import QUICK_PRESET, ROOT

from unfolded import Table, pretrained
from unfolded.detectors.base import LabelledDetector
from unfolded.detectors.linear import MMSE
from unfolded.estimation.ofdm import DATA_SYMBOLS, Slot
from unfolded.evaluation import paired
from unfolded.evaluation.block_errors import Receiver, Trial
from unfolded.link.simulation import Link
from unfolded.link.streams import Stream
from unfolded.link.tr38901 import UMi
from unfolded.system import System

pytest.importorskip("sionna.phy")

from unfolded.evaluation.coding import Code
from unfolded.sionna import OFDMDetectorWithPrior

SLOT = ["evaluate", "study=slot", "antennas=8", "users=2", "study.frames=1", "output_dir=o"]
pytestmark = pytest.mark.usefixtures("shortcuts")


def test_the_coded_link_fails_at_low_snr_and_works_at_high(cli, rows, table):
    table.save("t.json")
    sizes = ["study.frames=2", "study.channels=4", "snr_db=[0,20]", *QUICK_PRESET]
    cli("evaluate", "study=coded", "table=t.json", *sizes, "output_dir=o")
    names = ["learned", "fixed_tuned_same_depth", "sionna_lmmse", "sionna_ep"]
    found = [(row["detector"], float(row["bler"])) for row in rows("o/results.csv")]
    assert found == [(name, bler) for name in names for bler in (1, 0)]


def test_passes_through_the_decoder_pay(cli, rows):
    sizes = ["antennas=8", "users=8", "study.frames=6", "study.channels=8", "study.rate=0.5"]
    names = ["detectors=[adaptive,sionna_mmse_pic]", "study.passes=[1,3]", "snr_db=11"]
    cli("evaluate", "study=coded", *sizes, *names, "output_dir=o")
    bler = {row["detector"]: float(row["bler"]) for row in rows("o/results.csv")}
    assert bler["adaptive_3passes"] < bler["adaptive"] / 2
    assert bler["sionna_mmse_pic_3passes"] < bler["sionna_mmse_pic"] / 2


@pytest.mark.parametrize("more", ["qam=16", "qam=[4,64] study.speed=3 study.share=[14,12]"])
def test_the_slot_fails_at_low_snr_and_delivers_at_high(drawn, cli, rows, monkeypatch, more):
    calls, call = [], OFDMDetectorWithPrior.call
    monkeypatch.setattr(OFDMDetectorWithPrior, "call", lambda *a: calls.append(1) or call(*a))
    monkeypatch.setattr("unfolded.evaluation.block_errors.NOISE_SCALES", (1.0, 2.0))
    monkeypatch.setattr("unfolded.evaluation.block_errors.TUNING_FRAMES", 1)
    names = "detectors=[adaptive,adaptive_w12,mmse]"
    cli(
        *SLOT,
        *more.split(),
        "study.subcarriers=12",
        names,
        "snr_db=[-15,40]",
        "budget.max_bits=2e4",
    )
    results = rows("o/results.csv")
    assert [row["csi"] for row in results] == ["perfect"] * 6 + ["estimated"] * 6
    assert [float(row["bler"]) for row in results] == [1, 0] * 6
    assert float(results[1]["throughput"]) == pytest.approx(8 * 0.75 * 12 / 14)
    assert Path("o/slot.png").read_bytes().startswith(b"\x89PNG")
    assert calls


class Misled(MMSE):
    """Its LLRs are sure only if `size` undoes the factor of the noise, and most at 1/2 and 2."""

    tunable_for_codes = {"size": (1.0, 0.5, 0.25)}
    size = 1.0

    def soft(self, observation):
        wrong = 1 + 30 * abs(self.size * float(observation.n0.mean()) - 1) + abs(self.size - 0.5)
        return (2.0 * self.qam.bits(observation.sent) - 1) * 5 / wrong


def test_a_rivals_noise_scale_and_its_own_setting_are_tuned_together():
    link = Link(System(8, 4, 16))
    (batch,) = link.batches(Stream.VALIDATION, "t", 2048)
    seen = replace(batch.observe(26.0), n0=torch.ones(1, 1, 1))

    def detect(receiver, frame, snr_db):
        told = replace(seen, n0=receiver.noise_scale * seen.n0)
        return lambda prior: receiver.entry.detector.soft(told).flatten(0, 1)

    code = SimpleNamespace(receive=lambda detect, passes: (detect(None),))
    frame = SimpleNamespace(symbols=batch.x.flatten(0, 1)), None
    bench = SimpleNamespace(link=link, snr_db=None, validation=[batch])
    trial = Trial(bench, "t", code, 0.94, 1, 1.0, lambda *_: frame, detect)
    plan = trial._plan(Receiver(LabelledDetector(Misled(16), "misled", {})), tune=True)
    assert plan["settings"] == {"noise_scale": 2.0, "size": 0.5}


@pytest.mark.parametrize(
    "works_from_db, snrs", [(5, [4, 4.5, 4.75, 4.875, 4.9375, 5]), (100, [21, 22, 23, 24])]
)
def test_a_curve_closes_in_on_a_point_without_errors_and_gives_up_24_db_above_its_start(
    monkeypatch, works_from_db, snrs
):
    def bler(snr_db):
        return float(snr_db < works_from_db)

    monkeypatch.setattr("unfolded.evaluation.probe.operating_snr", lambda *_: 0.0)
    monkeypatch.setattr(Trial, "_expected_bler", lambda _, __, snr: bler(snr + 1))
    monkeypatch.setattr(Trial, "_point", lambda _, __, snr: {"snr_db": snr, "bler": bler(snr)})
    journal = SimpleNamespace(remember=lambda key, measure: measure())
    bench = SimpleNamespace(snr_db=None, validation=[], journal=journal, columns=lambda entry: {})
    trial = Trial(bench, "t", None, 0.75, 1, 1.0, None, None)
    rows = trial.curves({"mmse": Receiver(LabelledDetector(MMSE(16), "MMSE", {}))}, tune=False)
    assert [row["snr_db"] for row in rows] == snrs


def test_273_resource_blocks_become_a_transport_block():
    link = Link(System(2, 2, 16))
    code = Code(link, 273 * 12 * 12, 0.75, 4)
    message = code.encode(link.rng(Stream.TEST, "t"))
    llr = 8 * (2.0 * link.qam.bits(message.symbols) - 1)
    llr[:5000, 1] *= -1
    assert code.failures(lambda prior: llr, message, passes=2).tolist() == [False, True]
    assert code.message_bits[0] == pytest.approx(0.75 * 4 * 273 * 144, rel=0.03)


@pytest.mark.parametrize("speed", [0, 100])
def test_the_stated_variance_is_that_of_what_the_estimate_leaves(speed):
    link = Link(System(64, 4, 16), UMi())
    slot, rng = Slot(link, 24, 30e3, 300e-9, speed), link.rng(Stream.TEST, "t")
    seen = slot.receive(slot.send(link.qam.draw((slot.data_symbols, 4), rng), rng), 25.0, True)
    left = seen.r[DATA_SYMBOLS] - (seen.h @ seen.x[..., None])[..., 0]
    stated = seen.n0 + 10 * seen.errors.expand(14, -1, -1)[DATA_SYMBOLS].sum(-1).mean()
    assert float(left.abs().square().mean()) == pytest.approx(float(stated), rel=0.15)
    assert stated > 1.1 * seen.n0


def test_paired_intervals_cover_a_known_gain_and_beat_unpaired_ones():
    """A frame fails below an SNR of its own, which is 0.5 dB higher for the second detector."""
    rng, snrs, covered = np.random.default_rng(0), np.arange(-2.0, 7), []
    for _ in range(20):
        needs = rng.normal(0, 1.5, (64, 1)) + rng.normal(0, 0.7, (64, 16))
        rows = []
        for name, offset in (("a", 0.0), ("b", 0.5)):
            own = needs + offset + rng.normal(0, 0.1, needs.shape)
            for snr in snrs:
                errors = (own > snr).sum(1).tolist()
                counts = {"blocks": 1024, "bler": sum(errors) / 1024, "frame_errors": errors}
                rows.append({"detector": name, "snr_db": snr, **counts})
        last = paired.compare(rows, {"a": "a", "b": "b"}, 0.1)[0][-1]
        covered.append(last["gain_db_low"] < 0.5 < last["gain_db_high"])
        width = last["required_db_high"] - last["required_db_low"]
        assert last["gain_db_high"] - last["gain_db_low"] < width
        assert abs(last["required_db"] - 0.5 - norm.ppf(0.9) * np.hypot(1.5, 0.7)) < width
    assert sum(covered) >= 17


def test_a_table_trains_through_the_decoder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with torch.random.fork_rng():
        before, after = runpy.run_path(ROOT / "examples/sionna/train_through_decoder.py")["train"](
            4
        )
    assert after < before
    trained, start = Table.load("through_decoder.json"), pretrained(8, 4, 16, 5, "adaptive")
    assert (trained.parameters["trust"] != start.parameters["trust"]).any()
