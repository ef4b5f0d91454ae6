"""Transmitters that are not ideal, tables without layers, the wide start, and unpooled priors."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from support import TINY, gaussian, problem, random_guarded, random_layerless

import unfolded
from unfolded import QAM, AdaptivePSADMM, System, Table, UnfoldedError
from unfolded.adaptive.baselines import CompiledMMSE, KBest
from unfolded.export import export
from unfolded.link.impairments import Impairments
from unfolded.link.simulation import Link
from unfolded.link.streams import Stream

pytestmark = pytest.mark.usefixtures("shortcuts")


def on_air(counts=(), **faults):
    """A batch, and the symbols that were really sent, by least squares on its noiseless signal."""
    link = Link(System(8, 4, 16), user_counts=counts, impairments=Impairments(**faults))
    rng = link.rng(Stream.TEST, "test")
    channels = link.sample(Stream.TEST, 200, rng)
    batch = link.send(channels, 50, rng)
    return batch, (torch.linalg.pinv(channels.h) @ batch.signal.mT).mT, channels


def test_evm_and_phase_noise_have_their_stated_size():
    batch, sent, _ = on_air(evm=0.08)
    assert float((sent - batch.x).abs().square().mean().sqrt() / 10**0.5) == pytest.approx(
        0.08, rel=0.02
    )
    batch, sent, _ = on_air(phase_noise=0.1)
    assert float((sent / batch.x).angle().std()) == pytest.approx(0.1, rel=0.02)
    assert_allclose(sent.abs(), batch.x.abs(), atol=1e-3)


def test_lost_users_are_scheduled_but_not_counted():
    batch, sent, channels = on_air(counts=(3,), silent_users=1, wrong_orders=1)
    powers, counted = sent.abs().square().mean(1), batch.x[:, 0] != 0
    wrong = ~counted & (powers > 1e-3)
    assert (counted.sum(1) == 1).all() and (wrong.sum(1) == 1).all()
    assert batch.bits == 200 * 50 * 4 and not (wrong & ~channels.active[:, 0]).any()
    other = sent.mT[wrong] * 4.2**0.5  # 64-QAM at the energy of 16-QAM.
    assert_allclose(other, QAM(64).slice(other), atol=1e-2)
    assert float(powers[wrong].mean()) == pytest.approx(10, rel=0.03)
    seen = batch.observe(10.0)
    assert_allclose(seen.n0 * seen.channel.scale**2, 3.0, rtol=1e-4)  # Of three scheduled users.


def test_the_receiver_is_told_neither_of_the_interferer_nor_of_its_errors():
    batch, _, channels = on_air(interferer_db=10.0, n0_error_db=-3.0, h_error=0.04)
    seen = batch.observe(10.0)
    assert_allclose(seen.n0 * seen.channel.scale**2, 4 * 10**-0.3, rtol=1e-4)
    error = seen.channel.h * seen.channel.scale - channels.h
    assert float(error.abs().square().mean()) == pytest.approx(0.04, rel=0.05)
    powers = torch.linalg.eigvalsh(batch.noise.mH @ batch.noise / 50).mean(0)
    assert float(powers[-1]) == pytest.approx(81, rel=0.1) and float(
        powers[:-1].mean()
    ) == pytest.approx(1, 0.05)


def test_impairments_are_keys_of_training_and_evaluation(cli, refusal, rows):
    keys = {"antennas": 8, "users": 4, "snr_db": 60, "budget": {"max_bits": 2e5}}
    (row,) = unfolded.evaluate(**keys, detectors="zf", impairments={"evm": 0.2})
    q = 0.5 * torch.erfc(torch.tensor(1 / (0.2 * 10**0.5))).item()  # ZF passes the EVM as it is.
    assert row["ber"] == pytest.approx(0.75 * q, rel=0.1)
    preset = TINY | {"epochs": 1, "starts": 1}
    own = {"antennas": 8, "users": 4, "layers": 2, "preset": preset, "tuning": preset}
    table = unfolded.train(**own, impairments={"silent_users": 1})
    assert table.training["impairments"] == {"silent_users": 1}
    assert "none of 4 users" in refusal("train", "users=4", "impairments.silent_users=4")
    assert "own impairments" in refusal("evaluate", "study=stress", "impairments.evm=0.1")


@given(st.integers(0, 999), st.sampled_from([3, 4, 8]), st.sampled_from(["c8", "c16"]))
def test_a_wide_start_keeps_the_nearest_symbols_of_a_lone_user(seed, paths, dtype):
    (r,), (h,), _ = problem(seed, 2, 1, 16, n0=4.0, count=1)
    labels = np.array(list(itertools.product((0, 1), repeat=4)))
    costs = (abs(r - QAM(16).modulate(labels)[:, None] * h.T) ** 2).sum(1) / 4
    kept = np.argsort(costs)[:paths]
    excess, ones = (costs[kept] - costs.min())[:, None], labels[kept] == 1
    expected = np.where(ones, 1e4, excess).min(0) - np.where(ones, excess, 1e4).min(0)
    found = KBest(16, paths, 1e4, wide_start=True).llr(r.astype(dtype), h.astype(dtype), 4.0)
    assert_allclose(found[0], expected, rtol=2e-3, atol=2e-3)


@pytest.mark.parametrize("dtype", ["c8", "c16"])
def test_without_layers_the_llrs_mix_those_of_mmse_and_the_search(dtype):
    r, h, _ = (a.astype(dtype) for a in problem(0, 6, 4, 16, n0=3.0, count=30))
    given = {"paths_mmse_base": 1.0, "paths_rescue_base": -2.0, "paths_list_temper": -0.5}
    table = Table(model="adaptive", qam=16, parameters=given | {"wide_start": 1})
    mmse = CompiledMMSE(16).llr(r, h, 3.0).astype(float)
    listed = np.exp(-0.5) * KBest(16, 4, 1e4, wide_start=True).llr(r, h, 3.0).clip(-99, 99)
    one, zero = (
        (np.e + 9 / np.e**2) / (1 + np.exp(-sign * mmse)) + 8 / (1 + np.exp(-sign * listed))
        for sign in (1, -1)
    )
    found = AdaptivePSADMM(table, paths=4).llr(r, h, 3.0)
    assert_allclose(found.clip(-25, 25), np.log(one / zero).clip(-25, 25), atol=0.01)
    assert_allclose(
        AdaptivePSADMM(table).llr(r, h, 3.0).clip(-25, 25), mmse.clip(-25, 25), atol=0.01
    )


@pytest.mark.parametrize("suffix", ["json", "csv", "npz", "mat", "h", "tex", "md"])
def test_a_table_without_layers_exports(tmp_path, suffix):
    tables = [random_layerless(1, name="search"), random_guarded(0, name="deep")]
    export(tables, path := tmp_path / f"t.{suffix}")
    if suffix in ("h", "tex", "md"):
        assert "0 layers" in path.read_text("utf-8")
    else:
        assert Table.load(path, layers=0) == tables[0]


def test_what_needs_layers_says_so():
    table = random_layerless(0, qam=16)
    for call, message in (
        (lambda: AdaptivePSADMM(table, branches=4), "no branches"),
        (lambda: unfolded.evaluate(table, users=4, detectors="learned_w12"), "layers=5 or 10"),
        (lambda: unfolded.train(users=4, layers=0), "layers=0 is out of range"),
        (lambda: unfolded.train(users=4, layers=0, model="adaptive"), "Pass paths=4"),
        (lambda: unfolded.train(users=4, preset={"epochs": 0}), "nothing to train"),
        (lambda: unfolded.train(users=4, model="adaptive", preset={"epochs": 0}), "init must be"),
    ):
        with pytest.raises(UnfoldedError, match=message):
            call()


def test_a_guard_is_fitted_without_layers_and_without_epochs(tmp_path, monkeypatch):
    monkeypatch.setattr("unfolded.runs.training_report.compare", lambda *_: ("", []))
    keys = {"model": "adaptive", "antennas": 4, "users": 4, "paths": 4}
    preset = {"validation_symbols": 2**14}
    table = unfolded.train(**keys, layers=0, preset=preset, output_dir=tmp_path)
    assert table == Table.load(tmp_path) and table.layers == 0
    blank = replace(table, parameters={"paths_mmse_base": 0.0, "wide_start": 1.0})
    measure = {"snr_db": 22, "paths": 4, "detectors": "learned", "budget": {"max_bits": 2e5}}
    fitted, plain = unfolded.evaluate([table, blank], **measure)
    assert fitted["mutual_information"] > plain["mutual_information"]

    start = random_guarded(0)
    keys |= {"model": {"name": "adaptive", "guard": "paths"}, "layers": 4, "init": start}
    refitted = unfolded.train(**keys, preset={"epochs": 0, "validation_symbols": 2048})
    changed = {n for n, v in refitted.parameters.items() if np.any(v != start.parameters[n])}
    assert {name.split("_")[0] for name in changed} == {"paths", "wide", "unpool", "fine"}
    keys["model"]["guard"] = "plain"
    plain = unfolded.train(**keys | {"paths": 0}, preset={"epochs": 0, "validation_symbols": 512})
    changed = {n for n, v in plain.parameters.items() if np.any(v != start.parameters[n])}
    assert "mmse_base" in changed and not any(name.startswith("paths") for name in changed)


@pytest.mark.parametrize("dtype", ["c8", "c16"])
@pytest.mark.parametrize(("users", "unpooled"), [(8, True), (9, False)])
def test_small_systems_give_each_vector_a_filter_for_its_own_prior(dtype, users, unpooled):
    rng = np.random.default_rng(0)
    r, h = (gaussian(rng, 2, 10, n).astype(dtype) for n in (19, users))
    prior = 4 * rng.normal(size=(2, users, 19, 4))
    detector = AdaptivePSADMM(random_guarded(2, qam=16))
    alone = [detector.llr(9 * r[..., t], h, 2.0, prior=prior[:, :, t]) for t in range(19)]
    for choice, expected in ((None, unpooled), (False, True), (True, False)):
        detector.pool_priors = choice
        together = detector.llr(9 * r, h, 2.0, prior=prior)
        assert np.allclose(together, np.stack(alone, 2), atol=1e-6) == expected
