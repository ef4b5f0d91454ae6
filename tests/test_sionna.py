import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from support import QUICK_PRESET, gaussian, problem

from unfolded import PSADMM, QAM, UnfoldedError
from unfolded.detectors.linear import MMSE
from unfolded.detectors.ml import ML
from unfolded.detectors.sionna_baselines import SionnaEP, SionnaKBest, SionnaLMMSE
from unfolded.link.simulation import Link
from unfolded.link.streams import Stream
from unfolded.link.tr38901 import UMa, UMi
from unfolded.sionna import Detector
from unfolded.system import System

phy = pytest.importorskip("sionna.phy")


@pytest.mark.parametrize("width", [2, 4, 6, 8])
def test_labels_and_llrs_are_sionnas(width):
    qam, rng = QAM(2**width), torch.Generator().manual_seed(0)
    bits = torch.randint(2, (300, width), generator=rng).float()
    x = qam.modulate(bits)
    assert_allclose(x / qam.energy**0.5, phy.mapping.Mapper("qam", width)(bits)[:, 0], atol=1e-6)
    assert (qam.bits(x) == bits).all()
    y = x + torch.randn(300, dtype=torch.complex64, generator=rng)
    theirs = phy.mapping.Demapper("app", "qam", width)(y[:, None] / qam.energy**0.5, 2 / qam.energy)
    assert_allclose(qam.llr(y, torch.tensor(2.0)), theirs, rtol=1e-3, atol=1e-3)


def test_sionnas_baselines_agree_with_ours():
    seen = Link(System(6, 2, 16)).batches(Stream.TEST, "test", 200)[0].observe(12.0)
    assert_allclose(SionnaLMMSE(16).soft(seen), MMSE(16).soft(seen), rtol=1e-2, atol=1e-2)
    best = ML(16).estimate(seen)
    assert (SionnaKBest(16, k=256).estimate(seen) == best).all()
    assert (SionnaEP(16).estimate(seen) == best).float().mean() > 0.9


@pytest.mark.parametrize("diagonal", [False, True])
def test_coloured_noise_is_whitened(table, diagonal):
    r, h, _ = problem(0, 12, 6, 16, n0=1.0, count=6)
    colour = np.tril(gaussian(np.random.default_rng(1), 12, 12), -1) * (not diagonal)
    colour = colour + np.diag(np.arange(1, 13))
    y, coloured = (r @ colour.T / 10**0.5).reshape(2, 3, 12), (colour @ h).reshape(2, 3, 12, 6)
    llr = Detector(table)(*map(torch.tensor, (y, coloured, colour @ colour.conj().T / 10)))
    assert_allclose(llr.flatten(0, 1), PSADMM(table).llr(r, h, 1.0), atol=1e-6)


@pytest.mark.parametrize("output", ["bit", "symbol"])
@pytest.mark.parametrize("hard_out", [False, True])
def test_inside_an_ofdm_detector(table, output, hard_out):
    phy.config.seed = 1
    grid = phy.ofdm.ResourceGrid(2, 8, 30e3, num_tx=6)
    streams = phy.mimo.StreamManagement(np.ones((1, 6), int), 1)
    bits = phy.mapping.BinarySource()([2, 6, 1, 4 * grid.num_data_symbols])
    x = phy.ofdm.ResourceGridMapper(grid)(phy.mapping.Mapper("qam", 4)(bits))
    fading = phy.channel.RayleighBlockFading(1, 12, 6, 1)
    y, h = phy.channel.OFDMChannel(fading, grid, return_channel=True)(x, 0.005)
    inputs = y, h, torch.tensor(0.0), torch.tensor(0.005)
    ours = phy.ofdm.OFDMDetector(Detector(table, output, hard_out), output, grid, streams)(*inputs)
    theirs = phy.ofdm.LinearDetector(
        "lmmse", output, "app", grid, streams, "qam", 4, hard_out=hard_out
    )(*inputs)
    assert (ours.shape, ours.dtype) == (theirs.shape, theirs.dtype)
    if not hard_out:
        ours, theirs = (z > 0 if output == "bit" else z.argmax(-1) for z in (ours, theirs))
    assert (ours == theirs).float().mean() > 0.98


def test_a_bad_covariance_is_named(table):
    r, h, _ = map(torch.tensor, problem(0, 12, 6, 16))
    with pytest.raises(UnfoldedError, match="positive definite"):
        Detector(table)(r, h, torch.ones(12, 12))
    with pytest.raises(UnfoldedError, match="shapes"):
        Detector(table)(r, h, torch.eye(6))


@pytest.mark.parametrize("model", [UMi, UMa])
def test_3gpp_channels_are_seeded_and_normalised(model):
    link = Link(System(8, 2, 4), model())
    a, b, c = (link.sample(Stream.TEST, 3, link.rng(Stream.TEST, "t", i)).h for i in (0, 0, 1))
    assert torch.equal(a, b)
    assert not torch.equal(a, c)
    assert_allclose(a.abs().square().mean(1), 1, rtol=1e-5)


def test_the_coded_link_fails_at_low_snr_and_works_at_high(cli, rows, table):
    table.save("t.json")
    sizes = ["study.frames=2", "study.channels=4", "snr_db=[0,20]", *QUICK_PRESET]
    cli("evaluate", "study=coded", "table=t.json", *sizes, "output_dir=o")
    assert [float(row["bler"]) for row in rows("o/results.csv")] == [1, 0] * 3
