from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from support import gaussian, noisy_prior, problem, random_guarded, random_table

from unfolded import PSADMM, QAM, UnfoldedError, pretrained
from unfolded.adaptive.baselines import CompiledMMSE
from unfolded.detectors.ep import EP
from unfolded.detectors.linear import MMSE
from unfolded.detectors.ml import ML
from unfolded.detectors.sionna_baselines import SionnaEP, SionnaKBest, SionnaLMMSE, SionnaMMSEPIC
from unfolded.kernel import native
from unfolded.link.models import Rayleigh
from unfolded.link.simulation import Link
from unfolded.link.streams import Stream
from unfolded.link.tr38901 import UMa, UMi
from unfolded.system import System

phy = pytest.importorskip("sionna.phy")

from unfolded.detectors.sionna_lists import MaxLog  # noqa: E402
from unfolded.sionna import Detector, OFDMDetector, OFDMDetectorWithPrior  # noqa: E402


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


@pytest.mark.parametrize("bits", [2, 6])
def test_k_bests_llrs_are_sionnas_own(bits):
    rng = torch.Generator().manual_seed(0)
    misfits = 30 * torch.rand(9, 5, generator=rng)
    labels = torch.randint(2**bits, (9, 5, 3), generator=rng, dtype=torch.int32)
    arguments = torch.zeros(9, 3) * 1j, torch.zeros(9, 3, 3) * 1j, misfits, labels, labels * 1j
    with torch.compiler.set_stance("force_eager"):
        assert torch.equal(MaxLog(bits)(*arguments), phy.mimo.List2LLRSimple(bits)(*arguments))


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


def grid_and_inputs(association=None, streams=1, orders=4, symbols=4, no=0.01, seed=0):
    """A grid with pilots and guards, whose channel differs on every resource element."""
    phy.config.seed = seed
    association = np.ones((1, 3), int) if association is None else np.array(association)
    (receivers, users) = association.shape
    management = phy.mimo.StreamManagement(association, streams)
    grid = phy.ofdm.ResourceGrid(
        symbols, 28, 30e3, users, streams, 0, (2, 1), True, "kronecker", [1]
    )  # fmt: skip
    widths = np.broadcast_to(orders, (users, streams)).ravel().tolist()
    bits = [phy.mapping.BinarySource()([2, width * grid.num_data_symbols]) for width in widths]
    x = torch.stack([phy.mapping.Mapper("qam", w)(b) for w, b in zip(widths, bits, strict=True)], 1)
    x = phy.ofdm.ResourceGridMapper(grid)(x.unflatten(1, (users, streams)))
    h = phy.utils.complex_normal([2, receivers, 12, users, streams, symbols, 28])
    y = phy.channel.ApplyOFDMChannel()(x, h, torch.tensor(no))
    return grid, management, bits, y, h[..., grid.effective_subcarrier_ind]


GRID_CASES = {
    "white": ({}, 0.0, 0.3),
    "noise by antenna": ({}, 0.0, torch.linspace(0.1, 0.5, 12).expand(2, 1, 12)),
    "estimation error": ({}, torch.linspace(0, 0.1, 24), torch.tensor([0.2, 0.4])),
    "error by antenna": ({}, torch.linspace(0, 0.1, 12).view(12, 1, 1, 1, 1), 0.2),
    "two streams": ({"association": [[1, 1]], "streams": 2, "orders": [[2, 6], [4, 2]]}, 0.01, 0.1),
    "interference": ({"association": [[1, 0, 0, 1], [0, 1, 1, 0]]}, 0.01, 0.1),
}


@pytest.mark.parametrize("case", GRID_CASES)
@pytest.mark.parametrize(
    ("output", "hard_out"), [("bit", False), ("symbol", False), ("symbol", True)]
)
def test_the_ofdm_block_equals_sionnas_route_through_a_covariance(adaptive, case, output, hard_out):
    options, err_var, no = GRID_CASES[case]
    grid, streams, _, y, h = grid_and_inputs(**options)
    widths, inputs = options.get("orders", 4), (y, h, torch.as_tensor(err_var), torch.as_tensor(no))
    inner = Detector(
        adaptive, output, hard_out, num_bits_per_symbol=widths, branches=2, precision="double"
    )
    expected = phy.ofdm.OFDMDetector(inner, output, grid, streams, precision="double")(*inputs)
    ours = OFDMDetector(
        adaptive, output, grid, streams, widths, hard_out, branches=2, precision="double"
    )
    torch.testing.assert_close(ours(*inputs), expected, rtol=1e-5, atol=1e-5)


def test_mixed_orders_on_two_receivers_come_back_as_they_were_sent():
    widths = [[2], [6], [8], [4]]
    grid, streams, bits, y, h = grid_and_inputs(
        [[1, 0, 0, 1], [0, 1, 1, 0]], orders=widths, no=1e-4
    )
    table = pretrained(12, 2, model="adaptive")
    found = OFDMDetector(table, "bit", grid, streams, widths, hard_out=True)(y, h, 0.0, 1e-4)
    indices = OFDMDetector(table, "symbol", grid, streams, widths, hard_out=True)(y, h, 0.0, 1e-4)
    logits = OFDMDetector(table, "symbol", grid, streams, widths)(y, h, 0.0, 1e-4)
    assert torch.equal(logits.argmax(-1), indices.long())
    for user, ((width,), sent) in enumerate(zip(widths, bits, strict=True)):
        labels = found[:, user, 0].unflatten(-1, (-1, 8))
        assert torch.equal(labels[..., :width].flatten(1), sent)
        assert not labels[..., width:].any()
        assert torch.equal(phy.mapping.SymbolInds2Bits(width)(indices[:, user, 0]).flatten(1), sent)


def test_a_repeating_channel_is_factorised_once_and_a_block_can_be_told_to_share(monkeypatch):
    grid, streams, _, y, h = grid_and_inputs(symbols=5)
    table, counts, run = random_table(0, 12, 3, 16), [], native.run

    def counting(program, given, soft):
        counts.append(given.h[..., 0, 0].numel())
        return run(program, given, soft)

    monkeypatch.setattr(native, "run", counting)
    held = h[..., [1, 1, 1, 4, 4], :][..., np.minimum(np.arange(24) // 10 * 10 + 5, 22)]
    expected = phy.ofdm.OFDMDetector(Detector(table), "bit", grid, streams)(
        y, held, torch.tensor(0.0), torch.tensor(0.2)
    )
    for channel, share in ((held, None), (held + 1e-4 * h, (3, 10))):
        counts.clear()
        found = OFDMDetector(table, "bit", grid, streams, share=share)(y, channel, 0.0, 0.2)
        torch.testing.assert_close(found, expected, rtol=0.02, atol=0.05)
        assert sum(counts) == 2 * 2 * 3
    rough = (
        OFDMDetector(table, "bit", grid, streams, share=s)(y, h, 0, 0.2) for s in (None, (3, 10))
    )
    assert torch.equal(*rough)  # Where the channel is not flat, nothing is shared.


def test_it_serves_in_a_pusch_receiver():
    phy.config.seed = 0
    configs = [phy.nr.PUSCHConfig() for _ in range(2)]
    for port, config in enumerate(configs):
        config.dmrs.dmrs_port_set = [port]
    sender = phy.nr.PUSCHTransmitter(configs)
    streams = phy.mimo.StreamManagement(np.ones((1, 2), int), 1)
    table, width = pretrained(8, 2, model="adaptive"), configs[0].tb.num_bits_per_symbol
    detector = OFDMDetector(table, "bit", sender.resource_grid, streams, width, branches=2)
    x, bits = sender(2)
    y = phy.channel.OFDMChannel(phy.channel.RayleighBlockFading(1, 8, 2, 1), sender.resource_grid)(
        x, 0.05
    )
    assert torch.equal(phy.nr.PUSCHReceiver(sender, mimo_detector=detector)(y, 0.05), bits)


def test_both_are_blocks_with_sionnas_precision(table, monkeypatch):
    grid, streams, _, y, h = grid_and_inputs([[1] * 6])
    r, matrices, _ = (torch.tensor(a, dtype=torch.complex64) for a in problem(0, 12, 6, 16))

    def dtypes(**options):
        mimo = Detector(table, **options)
        ofdm = OFDMDetector(table, "bit", grid, streams, **options)
        assert all(isinstance(block, phy.Block) and block.device == "cpu" for block in (mimo, ofdm))
        return {mimo(r, matrices, torch.eye(12)).dtype, ofdm(y, h, 0.0, 0.1).dtype}

    assert dtypes() == {torch.float32}
    assert dtypes(precision="double", device="cpu") == {torch.float64}
    monkeypatch.setattr(phy.config, "precision", "double")
    assert dtypes() == {torch.float64}
    assert dtypes(precision="single") == {torch.float32}


def test_both_compile_whole():
    grid, streams, _, y, h = grid_and_inputs()
    table, no = random_table(0, 12, 3, 16, layers=2), torch.tensor(0.2)
    for block in (
        OFDMDetector(table, "bit", grid, streams),
        phy.ofdm.OFDMDetector(Detector(table), "bit", grid, streams),
    ):
        expected = block(y, h, no / 9, no)
        torch.compiler.reset()
        found = torch.compile(block, fullgraph=True, backend="eager")(y, h, no / 9, no)
        torch.testing.assert_close(found, expected, rtol=1e-2, atol=1e-2)


def test_hard_decisions_are_the_signs_of_the_llrs():
    link = Link(System(128, 16, 16), Rayleigh(power_spread_db=20))
    (batch,), table = link.batches(Stream.TEST, "test", 2**12), pretrained(128, 16, 16)
    seen = batch.observe(25.0)
    inputs = seen.r / 10**0.5, seen.channel.h[:, None], seen.n0[..., None] / 10 * torch.eye(128)
    hard = Detector(table, hard_out=True)(*inputs)
    assert torch.equal(hard, (Detector(table)(*inputs) > 0).float())
    assert (hard != link.qam.bits(batch.x)).float().mean() < 1e-3


def test_drawing_umi_channels_leaves_the_users_generators_alone():
    def draws(disturbed):
        phy.config.seed = 7
        first = phy.mapping.BinarySource()([40])
        if disturbed:
            UMi().draw(torch.arange(1), 4, 2, Stream.TEST, torch.Generator().manual_seed(99))
        rest = (
            phy.mapping.BinarySource()([40]),
            torch.rand(3),
            torch.tensor([phy.config.np_rng.random()]),
        )
        return phy.config.seed, torch.cat([first, *rest]).tolist()

    assert draws(True) == draws(False)


def test_our_ep_is_sionnas():
    seen = Link(System(8, 6, 16)).batches(Stream.TEST, "test", 2000)[0].observe(14.0)
    ours, theirs = EP(16).soft(seen), SionnaEP(16).soft(seen)
    assert ((ours > 0) == (theirs > 0)).float().mean() > 0.995


def test_arguments_mean_what_they_do_in_sionna(adaptive):
    r, h, _ = (torch.tensor(a, dtype=torch.complex64) for a in problem(0, 12, 6, 16))
    grid, streams, _, y, h_hat = grid_and_inputs()
    qam = phy.mapping.Constellation("qam", 4)
    for make, inputs in (
        (partial(Detector, adaptive, "bit"), (r / 10**0.5, h, torch.eye(12))),
        (partial(OFDMDetector, adaptive, "bit", grid, streams), (y, h_hat, 0.0, 0.1)),
    ):
        llr = make(num_bits_per_symbol=4)(*inputs)
        soft = make(4), make("qam", 4), make(constellation=qam), make(4, False)
        soft += (make(constellation_type="qam", num_bits_per_symbol=4),)
        assert all(torch.equal(block(*inputs), llr) for block in soft)
        assert torch.equal(make(4, True)(*inputs), (llr > 0).float())
        rotated = phy.mapping.Constellation("custom", 4, points=qam.points * 1j)
        for named in ({"constellation_type": "pam"}, {"constellation": rotated}):
            with pytest.raises(UnfoldedError, match="QAM"):
                make(num_bits_per_symbol=4, **named)
    flags = [Detector(replace(adaptive, qam=16), "bit", flag) for flag in (True, 1, False, 0)]
    assert [block.hard_out for block in flags] == [True, True, False, False]


def test_a_jammer_of_60_db_is_whitened_in_single_precision():
    r, h, x = problem(0, 12, 4, 16, n0=1.0, count=200)
    rng = np.random.default_rng(1)
    jammer = 1e3 * gaussian(rng, 200, 12, 1)
    s = np.eye(12) + jammer @ jammer.conj().transpose(0, 2, 1)
    y = r + jammer[..., 0] * gaussian(rng, 200, 1)
    inputs = (torch.tensor(a, dtype=torch.complex64) for a in (y, 10**0.5 * h, s))
    bits = Detector(pretrained(12, 4, 16, model="adaptive"), hard_out=True)(*inputs)
    assert (bits.numpy() != QAM(16).bits(x)).mean() < 3e-3


def test_symbols_keep_their_precision_under_autocast(table):
    r, h, _ = (torch.tensor(a, dtype=torch.complex64) for a in problem(0, 12, 6, 16))
    block, inputs = Detector(table, "symbol"), (r, h, torch.eye(12))
    with torch.autocast("cpu"):
        found = block(*inputs)
    assert torch.equal(found, block(*inputs))


def test_our_mmse_pic_is_sionnas_on_one_vector_a_channel():
    link = Link(System(6, 4, 16))
    batch = link.send(link.sample(Stream.TEST, 50, rng := link.rng(Stream.TEST, "t")), 1, rng)
    seen = replace(batch.observe(12.0), prior=torch.tensor(noisy_prior(batch.x, 16)).float())
    usual = (link.qam.moments(seen.prior)[1].sum(-1) <= 10).all(-1)  # Ours filters for Es at most.
    ours, theirs = (d(16).soft(seen)[usual].clamp(-15, 15) for d in (CompiledMMSE, SionnaMMSEPIC))
    assert len(ours) > 20
    assert_allclose(ours, theirs, 0.02, 0.02)


@pytest.mark.parametrize("output", ["bit", "symbol"])
def test_the_block_with_a_prior_equals_sionnas_route(output):
    grid, streams, _, y, h = grid_and_inputs()
    table, noise = random_guarded(0), (torch.tensor(0.01), torch.tensor(0.2))
    ours = OFDMDetectorWithPrior(table, output, grid, streams, 4, paths=4, precision="double")
    first = ours(y, h, None, *noise)
    prior = torch.randn(first.shape, generator=torch.Generator().manual_seed(0)).to(first)
    inner = Detector(table, output, 4, paths=4, precision="double")
    theirs = phy.ofdm.OFDMDetectorWithPrior(
        inner, output, grid, streams, "qam", 4, precision="double"
    )
    torch.testing.assert_close(
        ours(y, h, prior, *noise), theirs(y, h, prior, *noise), rtol=1e-4, atol=1e-4
    )
    torch.testing.assert_close(ours(y, h, 0 * prior, *noise), first, rtol=1e-4, atol=1e-4)
