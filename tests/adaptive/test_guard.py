"""Never worse than MMSE, and the search."""

import itertools
from pathlib import Path

import numpy as np
import pytest
from hydra.utils import get_class
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from support import ROOT, needs, not_under_wine, problem

import unfolded
from unfolded import QAM, AdaptivePSADMM, UnfoldedError, pretrained
from unfolded.adaptive.baselines import CompiledMMSE, KBest
from unfolded.adaptive.model import Adaptive
from unfolded.detectors.base import LabelledDetector
from unfolded.detectors.linear import MMSE
from unfolded.detectors.ml import ML
from unfolded.detectors.vamp import VAMP
from unfolded.evaluation import planning, probe
from unfolded.evaluation.summary import required_snr
from unfolded.link.impairments import Impairments
from unfolded.link.information import cross_entropy
from unfolded.link.models import Kronecker, Rayleigh, Rician, Twins
from unfolded.link.simulation import Link
from unfolded.link.streams import Stream
from unfolded.models.oampnet2 import OAMPNet2
from unfolded.runs import conf_files
from unfolded.system import System
from unfolded.tables.shipped import shipped

pytestmark = pytest.mark.usefixtures("shortcuts")


def errors_and_nats(detector, batch, snr_db):
    seen, qam = batch.observe(snr_db), detector.qam
    counted = qam.carried(batch.x).numpy()
    right = ((2.0 * qam.bits(batch.x) - 1) * detector.soft(seen)).numpy()[counted]
    return int(qam.bit_errors(detector.estimate(seen), batch.x).sum()), np.logaddexp(
        0, -right
    ).mean()


@pytest.mark.parametrize(
    ("link", "snr_db"),
    [
        (Link(System(32, 8, 16), Kronecker(correlation=0.0, user_correlation=0.9)), 9.0),
        (Link(System(4, 4, 256)), 32.0),
        (Link(System(4, 4, 4)), 0.0),
        (Link(System(16, 4, 64), Twins(distance=0.01)), 25.0),
        (Link(System(32, 8, 16), Rician(k_factor_db=30)), 15.0),
        (Link(System(8, 3, 16), Rayleigh(power_spread_db=60)), 30.0),
    ],
    ids=str,
)
@pytest.mark.parametrize("layers", [0, 5, 10])
def test_shipped_tables_do_not_lose_on_awkward_systems(link, snr_db, layers):
    system, (batch,) = link.system, link.batches(Stream.TEST, "test", 2**14)
    table = pretrained(system.antennas, system.users, system.qam, layers, "adaptive")
    mmse_errors, mmse_nats = errors_and_nats(MMSE(link.order), batch, snr_db)
    for paths in (0, 8):
        errors, nats = errors_and_nats(AdaptivePSADMM(table, paths=paths), batch, snr_db)
        assert errors < 1.05 * mmse_errors + 10
        assert nats < mmse_nats + 0.02 * np.log(2)


@pytest.mark.parametrize("table", [t for t in shipped("adaptive") if t.users == 128])
@not_under_wine
def test_the_tables_for_128_users_serve_32(table):
    link = Link(System(128, 128, table.qam), user_counts=(32,))
    batch = link.batches(Stream.TEST, "test", 2**14, most_channels=4)[0]
    snr_db = {4: 1.0, 16: 8.0, 64: 14.0}[table.qam]
    ours, mmse = (
        errors_and_nats(d, batch, snr_db)[0] for d in (AdaptivePSADMM(table), MMSE(table.qam))
    )
    assert ours < 1.05 * mmse + 10


def test_the_stress_study_passes_ours_and_finds_a_table_without_a_guard_out(drawn, cli, rows):
    quick = ["study=stress", "study.systems=8", "study.impaired=0", "study.symbols=2048", "seed=11"]
    assert "LOSES" not in cli("evaluate", *quick, "output_dir=ours")
    assert {row["detector"] for row in rows("ours/results.csv")} == {"learned", "learned_p8"}
    assert Path("ours/stress.png").read_bytes().startswith(b"\x89PNG")
    unguarded = f"table={ROOT}/tests/fixtures/version-2.json"
    assert "LOSES" in cli("evaluate", *quick, unguarded, "detectors=learned", "output_dir=bare")
    losses = [row["loses"] == "True" for row in rows("bare/results.csv")]
    assert losses == sorted(losses, reverse=True)


@pytest.mark.parametrize(
    ("system", "faults", "snr_db"),
    [
        (System(8, 4, 4), {"silent_users": 1}, 25.0),
        (System(32, 16, 64), {"evm": 0.08}, 35.0),
        (System(8, 4, 16), {"wrong_orders": 1}, 30.0),
        (System(4, 4, 64), {"phase_noise": 0.056}, 45.0),
    ],
    ids=str,
)
@pytest.mark.parametrize("layers", [0, 5, 10])
def test_the_search_is_safe_with_real_transmitters(system, faults, snr_db, layers):
    link = Link(system, Kronecker(correlation=0.9), impairments=Impairments(**faults))
    (batch,) = link.batches(Stream.TEST, "test", 2**14)
    signs, seen = 2.0 * link.qam.bits(batch.x) - 1, batch.observe(snr_db)

    def bits_lost(detector):
        right = (signs * detector.soft(seen).clamp(-20, 20))[link.qam.carried(batch.x)]
        return np.logaddexp(0, -right.numpy()).mean() / np.log(2)

    table = pretrained(*vars(system).values(), layers, "adaptive")
    assert bits_lost(AdaptivePSADMM(table, paths=8)) < bits_lost(MMSE(system.qam)) + 0.02
    if "silent_users" in faults:  # Without a guard, the search is sure and wrong.
        assert bits_lost(KBest(4, 8, 20.0, True)) > bits_lost(MMSE(4)) + 0.1


@pytest.mark.parametrize("dtype", ["c8", "c16"])
def test_a_veto_gives_the_lists_decisions_and_leaves_the_other_llrs(dtype):
    r, h, _ = (a.astype(dtype) for a in problem(0, 4, 4, 16, n0=1.0, count=300))
    timid = {"paths_mmse_base": 6.0, "wide_start": 1.0}

    def llr(parameters):
        table = unfolded.Table(model="adaptive", parameters=parameters)
        return AdaptivePSADMM(table, paths=8, qam=16).llr(r, h, 1.0)

    plain, listed = llr(timid), KBest(16, 8, wide_start=True).llr(r, h, 1.0)
    contradicted = plain * listed < 0
    assert contradicted.mean() > 0.01
    for veto in (0.5, 100.0):
        left = np.maximum(abs(plain) - veto, -abs(plain) / 32)
        expected = np.where(contradicted, np.sign(plain) * left, plain)
        assert_allclose(llr(timid | {"paths_veto_base": np.log(veto)}), expected, 2e-3, 2e-3)


@pytest.mark.parametrize(
    ("link", "snr_db"),
    [
        (Link(System(2, 2, 256), Twins(distance=0.013)), 66.0),
        (Link(System(16, 2, 1024), Twins(distance=0.007)), 70.0),
        (Link(System(128, 32, 256), Kronecker(correlation=0.99, user_correlation=0.99)), 65.0),
    ],
    ids=str,
)
@pytest.mark.parametrize("layers", [0, 5, 10])
def test_no_loss_to_mmse_in_double_precision_far_above_any_working_point(link, snr_db, layers):
    batch = link.batches(Stream.TEST, "test", 2**12, most_channels=64)[0]
    table = pretrained(*vars(link.system).values(), layers, "adaptive")
    nats = errors_and_nats(
        AdaptivePSADMM(table, paths=8 * (not layers), qam=link.order), batch, snr_db
    )[1]
    assert nats < errors_and_nats(MMSE(link.order), batch.in_double(), snr_db)[1] + 0.02 * np.log(2)


@pytest.mark.parametrize("dtype", ["c8", "c16"])
def test_the_fine_floor_leaves_a_singular_channel_as_it_was(dtype):
    r, h, x = problem(0, 8, 4, 256, n0=0.0, count=20)
    h[..., 1] = h[..., 0]
    r, h = (h @ x[..., None])[..., 0].astype(dtype), h.astype(dtype)
    coarse, fine = (
        AdaptivePSADMM(unfolded.Table(model="adaptive", parameters={"fine_floor": on}), qam=256)
        for on in (0.0, 1.0)
    )
    assert_allclose(fine.llr(r, h, 1e-5), coarse.llr(r, h, 1e-5), atol=1e-4)


def test_the_stress_study_finds_out_a_search_that_trusts_every_transmitter():
    naive = unfolded.Table(model="adaptive", parameters={"paths_list_base": 10.0})
    study = {"name": "stress", "systems": 0, "impaired": 4, "symbols": 1024}
    found = unfolded.evaluate(naive, study=study, detectors="learned_p8", seed=11)
    assert all(row["impaired"] for row in found) and found[0]["loses"]


@given(st.integers(0, 999), st.sampled_from([0.1, 3.0, 50.0]), st.sampled_from(["c8", "c16"]))
def test_a_search_that_holds_every_vector_gives_the_max_log_llrs(seed, n0, dtype):
    (r,), (h,), _ = problem(seed, 4, 3, 4, n0, count=1)
    vectors = np.array(list(itertools.product([1 + 1j, 1 - 1j, -1 + 1j, -1 - 1j], repeat=3)))
    costs = (abs(r - vectors @ h.T) ** 2).sum(1)[:, None, None] / n0
    ones = np.stack([vectors.real < 0, vectors.imag < 0], -1)
    expected = np.where(ones, np.inf, costs).min(0) - np.where(ones, costs, np.inf).min(0)
    found = KBest(4, 64, llr_limit=1e4).llr(r.astype(dtype), h.astype(dtype), n0)
    assert_allclose(found, expected, rtol=2e-3, atol=2e-3)


def test_eight_paths_come_near_maximum_likelihood():
    batches = Link(System(4, 4, 16)).batches(Stream.TEST, "test", 2**13)
    table = pretrained(4, 4, 16, model="adaptive")
    detectors = ML(16), KBest(16), AdaptivePSADMM(table, paths=8), AdaptivePSADMM(table)
    best, kbest, searched, alone = (probe.ber(d, batches, 20.0) for d in detectors)
    assert max(kbest, searched) < 1.25 * best < alone


@given(st.integers(0, 999), st.sampled_from(["c8", "c16"]))
def test_the_kernels_mmse_is_the_textbooks(seed, dtype):
    r, h, _ = (a.astype(dtype) for a in problem(seed, 7, 1 + seed % 6, 16, count=1))
    gram = h[0].conj().T @ h[0]
    w = np.linalg.inv(gram + 0.5 / 10 * np.eye(len(gram)))
    mu = np.diag(w @ gram).real
    expected = QAM(16).llr(w @ h[0].conj().T @ r[0] / mu, 10 * (1 - mu) / mu)
    found = CompiledMMSE(16).llr(r, h, 0.5)[0]
    assert_allclose(found.clip(-35, 35), expected.clip(-35, 35), rtol=5e-3, atol=5e-3)


@needs("gcc")
@pytest.mark.parametrize(("users", "qam"), [(4, 16), (2, 256), (7, 4)])
def test_the_sphere_decoder_is_exact(monkeypatch, users, qam):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    from sphere import Sphere

    seen = Link(System(users, users, qam)).batches(Stream.TEST, "test", 600)[0].observe(12.0)
    assert (Sphere(qam).estimate(seen) == ML(qam).estimate(seen)).all()


def test_tuning_finds_about_the_best_of_a_rivals_settings():
    link, vamp = Link(System(32, 32, 64)), VAMP(64)
    vamp.tunable = {"damping": (0.0, 0.2, 0.4), "guard": (True, False), "iterations": (5, 20)}
    batches = link.batches(Stream.VALIDATION, "test", 2**14)
    planning.tune(vamp, batches)
    snr_db = probe.first_snr(vamp, batches, 25.0)
    chosen, others = probe.ber(vamp, batches, snr_db), []
    for values in itertools.product(*vamp.tunable.values()):
        vars(vamp).update(zip(vamp.tunable, values, strict=True))
        others.append(probe.ber(vamp, batches, snr_db))
    assert chosen <= 1.5 * min(others) < max(others)


def test_tuning_finds_the_one_setting_that_does_no_harm():
    class Turned(MMSE):
        tunable = {"angle": (0.2, -0.1, 0.1, 0.3), "gain": (0.8, 1.0, 1.2)}

        def estimate(self, observation):
            return super().estimate(observation) * self.gain * np.exp(1j * (self.angle - 0.1))

    planning.tune(turned := Turned(16), Link(System(16, 4, 16)).batches(Stream.TEST, "t", 2**12))
    assert (turned.angle, turned.gain) == (0.1, 1.0)


def test_no_table_for_any_system_claims_a_channel():
    """An evaluation on another channel would then train a table of its own."""
    named = [table for table in shipped("adaptive") if table.name]
    assert len(named) == 7 and not any("channel" in table.training for table in named)


def test_paths_are_a_key_and_part_of_a_name(table):
    keys = {"antennas": 8, "users": 8, "snr_db": 20, "budget": {"max_bits": 1e5}}
    none, eight = unfolded.evaluate(model="adaptive", detectors="learned", paths=[0, 8], **keys)
    _, named = unfolded.evaluate(detectors=["adaptive", "adaptive_p8"], **keys)
    assert named["ber"] == eight["ber"] < none["ber"] / 2
    with pytest.raises(UnfoldedError, match="0 to 64"):
        AdaptivePSADMM(pretrained(8, 8, model="adaptive"), paths=65)
    with pytest.raises(UnfoldedError, match="model=adaptive"):
        unfolded.evaluate(table, paths=8)


@pytest.mark.parametrize("users", [[8, 64], [16, 128]], ids=str)
def test_every_detector_takes_mostly_idle_users(users):
    names = ["adaptive", "adaptive_p8", "adaptive_x4", "adaptive_w12", "ps_admm", "mmse", "zf"]
    names += ["vamp", "ep", "kbest", "mmse_pic", "bound", "admm", "admin", "ocd_box", "neumann"]
    names += ["gauss_seidel", "oampnet2", "sionna_lmmse", "sionna_mmse_pic", "sionna_ep"]
    names += ["sionna_kbest"]
    link = Link(System(128, users[1], 16), user_counts=(users[0],))
    batch = link.batches(Stream.TEST, "test", 6 * users[1], most_channels=6)[0]
    for name in names:
        estimate = any_detector(name, link).estimate(batch.observe(20.0))
        assert estimate.isfinite().all(), name
        assert link.qam.bit_errors(estimate, batch.x).sum() < 0.02 * batch.bits, name


def any_detector(name, link):
    """At its defaults, without tuning or training."""
    baselines = conf_files.read(conf_files.CONF / "detectors.yaml")["detector"]
    if name in baselines:
        if name.startswith("sionna"):
            pytest.importorskip("sionna")
        return get_class(baselines[name]["_target_"])(16)
    if name == "ps_admm":
        return unfolded.PSADMM(pretrained(128, link.system.users, 16))
    if name == "oampnet2":
        values = {key: p.initial(5) for key, p in OAMPNet2.parameters.items()}
        return OAMPNet2().detector(OAMPNet2().table(values, {"qam": 16}))
    table = pretrained(128, link.system.users, 16, model="adaptive")
    if name == "adaptive_w12":
        return Adaptive().bit_true(table, 16, 12)
    return AdaptivePSADMM(table, 4 if name == "adaptive_x4" else 1, 8 if "_p8" in name else 0)


def test_an_evaluation_with_mostly_idle_users_runs():
    keys = {"antennas": 128, "users": [8, 64], "qam": 16, "snr_db": 12, "model": "adaptive"}
    budget = {"max_bits": 1e4, "min_channels": 16}
    ours, vamp, mmse = unfolded.evaluate(**keys, budget=budget, tuning={"validation_symbols": 2048})
    assert max(ours["ber"], vamp["ber"]) < mmse["ber"]


def test_a_curve_far_ahead_of_the_reference_still_starts_above_the_target():
    link = Link(System(8, 2, 4))
    grid = planning.find_grid(
        {"ml": LabelledDetector(ML(4), "ML", {})}, link.batches(Stream.VALIDATION, "t", 2**11), 30.0
    )
    assert probe.ber(ML(4), link.batches(Stream.TEST, "t", 2**12), min(grid)) > 5e-3


def test_a_curve_reaches_down_where_a_files_test_part_is_the_easier_one(tmp_path):
    """Orthogonal users need Q(√(2·SNR)) = 1e-3. Those of the validation part are nearly alike."""
    h = np.ones((64, 4, 2), complex)
    h[:32, 0, 1], h[32:, :2, 1] = np.exp(0.6j), -1
    np.save(tmp_path / "h.npy", h)
    channel = {"path": str(tmp_path / "h.npy"), "axes": "NBU", "split": [0, 0.5, 0.5]}
    rows = unfolded.evaluate(channel=channel, qam=4, detectors="zf", budget={"max_bits": 2e5})
    assert required_snr(rows, 1e-3)["snr_db"] == pytest.approx(6.79, abs=0.3)


def test_the_guard_leaves_branches_no_floor_at_8x8():
    link = Link(System(8, 8, 16))
    detector = AdaptivePSADMM(pretrained(8, 8, model="adaptive"), branches=16, qam=16)
    assert probe.ber(detector, link.batches(Stream.VALIDATION, "t", 2**17), 28.0) < 2e-5


@pytest.mark.parametrize(
    ("system", "layers", "distance", "snr_db"),
    [
        (System(2, 2, 256), 10, 0.01, 39),
        (System(3, 3, 64), 10, 0.001, 51),
        (System(3, 3, 16), 5, 0.003, 43),
        (System(6, 5, 16), 10, 0.003, 35),
    ],
)
def test_small_systems_with_twin_users_keep_mmses_information(system, layers, distance, snr_db):
    (batch,) = Link(system, Twins(distance=distance)).batches(Stream.TEST, "test", 2**13)
    table = unfolded.pretrained(**vars(system), layers=layers, model="adaptive")
    ours = AdaptivePSADMM(table).soft(batch.observe(snr_db))
    mmse = MMSE(system.qam).soft(batch.in_double().observe(snr_db))
    own, theirs = (cross_entropy(llr, batch.x, batch.link.qam).mean() for llr in (ours, mmse))
    assert own - theirs < 0.02 * np.log(2)
