"""From counted errors to the printed gain, and to what is said of a table's weaknesses."""

import re
from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from support import ROOT, TINY_RUN, bound_ber, random_table

import unfolded
from unfolded import PSADMM, Detector, Table
from unfolded.detectors.base import LabelledDetector
from unfolded.detectors.linear import MMSE
from unfolded.evaluation import paired, planning, weaknesses
from unfolded.evaluation.monte_carlo import Budget, simulate
from unfolded.evaluation.statistics import rate_interval
from unfolded.evaluation.summary import Needed, Target, report, snr_limits
from unfolded.link.information import cross_entropy
from unfolded.link.models import Twins
from unfolded.link.simulation import Link
from unfolded.link.streams import Stream
from unfolded.models.ps_admm.model import PSADMMModel
from unfolded.system import System
from unfolded.training.demapper import fit_demapper
from unfolded.training.estimators import Smoothed
from unfolded.training.task import Task
from unfolded.training.verdict import verdict

LINK = Link(System(8, 4, 4))
pytestmark = pytest.mark.usefixtures("shortcuts")


def curve(name, points, bits=1e7):
    rows = []
    for snr_db, ber in points.items():
        edges = {"ber_low": 0.95 * ber, "ber_high": 1.05 * ber or 1e-4}
        counts = {"bits": bits, "bit_errors": ber * bits}
        rows.append({"detector": name, "snr_db": snr_db, "ber": ber, **edges, **counts})
    return rows


def last_line(ours, theirs):
    text = report(curve("ours", ours) + curve("other", theirs), {"ours": "", "other": ""})
    return re.split(r"\s{2,}", re.findall(r"(?m)^other .*", text)[-1])[1:]


@pytest.mark.parametrize(
    ("ours", "theirs", "needed", "gain"),
    [
        ({10: 1e-2, 12: 1e-4}, {12: 1e-2, 15: 1e-5}, "13.00 (", "+2.00 dB"),
        ({12: 1e-2, 15: 1e-5}, {10: 1e-2, 12: 1e-4}, "11.00 (", "-2.00 dB"),
        ({10: 1e-2, 12: 1e-4}, {15: 2e-3, 17: 0}, "between 15 and 17", "at least +3.7 dB"),
        ({10: 1e-2, 15: 0}, {10: 3e-2, 15: 2e-3, 30: 0}, "between 15 and 30", "not known"),
        ({10: 1e-2, 12: 1e-4}, {10: 1e-1, 30: 1e-6}, "between 10 and 30", "not known"),
        ({20: 1e-2, 22: 0}, {10: 1e-4, 12: 1e-5}, "below 10", "at most -10.0 dB"),
        ({10: 1e-2, 12: 0}, {10: 1e-1, 20: 1e-2}, "not reached by 20", "at least +8.0 dB"),
    ],
)
def test_a_gain_is_a_bound_unless_both_snrs_were_measured(ours, theirs, needed, gain):
    found = last_line(ours, theirs)
    assert found[0].startswith(needed) and found[1] == gain


@given(st.floats(0.3, 3), st.floats(5, 25), st.sets(st.integers(0, 30), min_size=1, max_size=6))
def test_any_grid_of_snrs_encloses_the_true_crossing(slope, true, snrs):
    bers = {snr: min(0.5, 1e-3 * np.exp(slope * (true - snr))) for snr in sorted(snrs)}
    needed = Needed.of(curve("a", {snr: ber * (ber > 1e-7) for snr, ber in bers.items()}), 1e-3)
    assert needed.low - 1e-6 <= true <= needed.high + 1e-6


def test_the_shipped_table_of_128x64_claims_no_gain_from_a_point_without_errors(capsys):
    keys = {"detectors": ["learned", "mmse"], "budget": {"max_bits": 2e5, "min_channels": 32}}
    unfolded.evaluate(users=64, snr_db=[10, 15, 30], **keys)
    assert re.search(r"mmse +between 15 and 30 +(not known|at least \+0)", capsys.readouterr().out)


def test_a_curve_of_our_own_gets_a_point_before_one_without_errors():
    assert planning.closer_grid(curve("a", {10: 1e-2, 12: 0})) == {11: ["a"]}
    assert planning.closer_grid(curve("a", {10: 2e-2, 12: 1e-4})) == {11: ["a"], 11.5: ["a"]}


def test_a_block_error_rate_is_not_interpolated_to_a_point_without_errors():
    points = [(5, [8] * 4), (30, [0] * 4)]
    rows = [
        {"detector": "a", "snr_db": snr, "blocks": 32, "bler": sum(e) / 32, "frame_errors": e}
        for snr, e in points
    ]
    rows, text = paired.compare(rows, {"a": "a"}, 0.1)
    assert rows[0]["required_db"] is None and "between 5 and 30" in text


def test_the_printed_snr_is_that_of_a_closed_form(capsys):
    unfolded.evaluate(**vars(LINK.system), detectors="bound", budget={"max_bits": 1e6})
    needed = float(re.search(r"bound +(\S+) \(", capsys.readouterr().out)[1])
    assert bound_ber(needed) == pytest.approx(1e-3, rel=0.12)


def test_a_gain_is_printed_and_stored_with_its_paired_interval(capsys, tmp_path, rows):
    keys = {"detectors": ["mmse", "zf"], "budget": {"max_bits": 1e5}, "target_ber": 0.01}
    unfolded.evaluate(**vars(LINK.system), **keys, snr_db="4:1:10", output_dir=tmp_path)
    printed = re.search(r"zf .*\) +(\S+) dB \((\S+) to (\S+)\)", capsys.readouterr().out).groups()
    columns = [
        name + end for name in ("gain_db", "required_snr_db") for end in ("", "_low", "_high")
    ]
    mmse, zf = ([float(row[name]) for name in columns] for row in rows(tmp_path / "summary.csv"))
    assert list(map(float, printed)) == pytest.approx(zf[:3], abs=0.0051)
    assert zf[0] == pytest.approx(zf[3] - mmse[3]) and 0 < zf[1] < zf[0] < zf[2]
    assert zf[2] - zf[1] < zf[5] - zf[4]


class Spy(Detector):
    """Notes what it is shown, and gets the real part wrong of so many users."""

    def __init__(self, wrong=0):
        super().__init__(4)
        self.wrong, self.seen = wrong, []

    def estimate(self, observation):
        self.seen.append(observation)
        x = observation.sent
        return torch.where(torch.arange(4) < self.wrong, -x.conj(), x)


def measured(spies, budget):
    entries = {str(i): LabelledDetector(spy, "", {}) for i, spy in enumerate(spies)}
    return simulate(LINK, entries, {10.0: list(entries)}, budget)


def test_an_evaluation_draws_the_test_stream_alone_and_no_batch_twice(monkeypatch):
    streams, rng, channels = set(), Link.rng, Link.channels
    monkeypatch.setattr(Link, "rng", lambda self, s, *a: streams.add(s) or rng(self, s, *a))
    monkeypatch.setattr(Link, "channels", lambda x, s, *a: streams.add(s) or channels(x, s, *a))
    measured([spy := Spy(), other := Spy()], Budget(max_bits=1000, min_channels=4))
    assert streams == {Stream.TEST}
    assert len({complex(seen.r[0, 0, 0]) for seen in spy.seen}) == len(spy.seen) == 4
    assert all(torch.equal(a.r, b.r) for a, b in zip(spy.seen, other.seen, strict=True))


def test_training_and_its_verdict_never_draw_the_test_stream(monkeypatch):
    drawn, rng = set(), Link.rng
    monkeypatch.setattr(Link, "rng", lambda x, s, *a: drawn.add((s, a[0])) or rng(x, s, *a))
    unfolded.train(**TINY_RUN)
    assert Stream.TEST not in dict(drawn)
    assert {(Stream.VALIDATION, "selection"), (Stream.VALIDATION, "verdict")} <= drawn
    assert {stream for stream, purpose in drawn if purpose == "step"} == {Stream.TRAIN}


@pytest.mark.parametrize(
    ("budget", "bits"),
    [
        (Budget(target_errors=320, max_bits=1e6, min_channels=4), 2560),
        (Budget(target_errors=320, max_bits=1000, min_channels=4), 1024),
        (Budget(target_errors=1, max_bits=1, min_channels=10_000), 10 * 1024 * 64),
    ],
)
def test_a_point_stops_when_the_best_detector_has_enough_errors(budget, bits):
    few, many = measured([Spy(wrong=1), Spy(wrong=4)], budget)
    assert few["bits"] == many["bits"] == bits
    assert (few["ber"], few["ser"], many["ber"], many["ser"]) == (1 / 8, 1 / 4, 1 / 2, 1)


def test_symbol_errors_and_information_are_those_of_a_closed_form():
    class Sure(Spy):
        """Gets both bits of one user wrong, and gives every bit odds of 3 to 1 on the truth."""

        def estimate(self, observation):
            return torch.where(torch.arange(4) < 1, -observation.sent, observation.sent)

        def soft(self, observation):
            return np.log(3) * (2.0 * self.qam.bits(observation.sent) - 1)

    budget = Budget(max_bits=1, min_channels=4)
    (row,) = simulate(
        LINK, {"a": LabelledDetector(Sure(), "", {})}, {10.0: ["a"]}, budget, soft=True
    )
    assert (row["ber"], row["ser"]) == (1 / 4, 1 / 4)
    assert row["mutual_information"] == pytest.approx(1 + np.log2(3 / 4), abs=1e-5)


def test_the_verdict_calls_no_lead_of_a_few_errors_better():
    task = Task(Link(System(8, 4, 16)), PSADMMModel())

    class Unlucky(PSADMM):
        def estimate(self, observation):
            x = super().estimate(observation).clone()
            x[0, 0, 0] = -observation.sent[0, 0, 0].conj()
            return x

    text = verdict(FLOORED, [LabelledDetector(Unlucky(FLOORED), "its twin", {})], task, 22.0, 64)
    assert "NO BETTER than its twin" in text and "within sampling error" in text


def test_an_interval_from_few_groups_is_as_wide_as_students():
    errors = 1e6 + 1e3 * np.array([-1.0, 0.5, 1.0, -0.5])
    low, _ = rate_interval(errors, np.full(4, 1e9), channels=4)
    expected, _ = stats.t.interval(0.95, 3, errors.mean(), stats.sem(errors))
    assert errors.mean() - low * 1e9 == pytest.approx(errors.mean() - expected, rel=0.01)


@pytest.mark.parametrize(("progress", "sigma"), [(0, 0.25), (0.5, 0.02**0.5), (1, 0.08)])
def test_the_smoothed_estimator_anneals_and_points_uphill(progress, sigma):
    class Square:
        x, per_vector = torch.zeros(1024, 2, 1), 1

        def __call__(self, parameters, sharpness):
            return parameters.square().sum(0)

    rng = torch.Generator().manual_seed(0)
    loss, gradient = Smoothed()(Square(), torch.ones(1), progress, rng)
    assert float(loss) - 1 == pytest.approx(sigma**2, rel=0.05)
    assert float(gradient) == pytest.approx(2, rel=0.05)


def test_training_tells_the_estimator_how_far_it_has_come():
    class Noting(Smoothed):
        told = []

        def __call__(self, objective, parameters, progress, rng):
            self.told.append(progress)
            return super().__call__(objective, parameters, progress, rng)

    unfolded.train(**TINY_RUN, estimator=Noting())
    assert sorted(set(Noting.told)) == pytest.approx(np.arange(12) / 12)


ALL_CLEAR = (
    "The BER of it is not measurably worse than MMSE's from 5 to 60 dB, in up to 5,000,000 bits "
    "at each SNR."
)
MMSE_CURVE = {5: 0.257, 20: 3e-2, 30: 5e-3, 40: 5e-4, 50: 2e-5, 60: 0}


@pytest.mark.parametrize(
    ("bers", "sentences"),
    [
        ([0.26, 1e-2, 1e-4, 0, 0, 0], [ALL_CLEAR]),
        (
            [0.332, 1e-2, 1e-3, 2e-4, 2e-4, 2e-4],
            [
                "It loses to MMSE at 5 dB. There its BER is 3.32e-01, and MMSE has 2.57e-01.",
                "It loses to MMSE from 50 to 60 dB. At 60 dB its BER is 2.00e-04, and MMSE made "
                "no errors.",
                "It has an error floor from 40 to 60 dB. At 60 dB its BER is 2.0e-04",
                "(95%: 1.9e-04 to 2.1e-04).",
            ],
        ),
        (
            [0.257, 3e-2, 5e-3, 5e-4, 2e-5, 4e-7],
            [ALL_CLEAR],
        ),
    ],
)
def test_the_sentences_about_losses_and_floors(bers, sentences):
    own = curve("own", dict(zip(MMSE_CURVE, bers, strict=True)), bits=5e6)
    text = weaknesses.describe("it", own, curve("mmse", MMSE_CURVE, bits=5e6))
    assert text.split() == " ".join(sentences).split()


def test_a_few_more_errors_are_no_all_clear_and_poor_llrs_are_named():
    own, mmse = (curve("a", {50: ber, 60: ber}, bits=1e5) for ber in (8e-5, 0))
    own = [row | {"ber_low": 1e-5, "mutual_information": 0.8} for row in own]
    text = weaknesses.describe("it", own, [row | {"mutual_information": 1.0} for row in mmse])
    assert "more errors than MMSE at 50 and 60 dB" in text and "not measurably" not in text
    assert "LLRs of it are worse" in text and "0.800" in text


def test_mmse_has_no_floor_from_rounding():
    keys = {"channel": {"name": "twins", "distance": 0.1}, "budget": {"max_bits": 3e5}}
    (row,) = unfolded.evaluate(antennas=8, qam=4, detectors="mmse", snr_db=90, **keys)
    assert row["bit_errors"] == 0


@pytest.mark.full_searches
def test_a_fitted_read_out_is_no_worse_than_the_default_on_twin_users():
    link = Link(System(8, 4, 16), Twins())
    table = Table(8, 4, 16, [1e-3] * 3, [[0.0, 0.0]] * 3)
    fitted = fit_demapper(table, [Task(link, PSADMMModel())], 2**13)
    (batch,) = link.batches(Stream.TEST, "test", 2**14)
    nats = [
        cross_entropy(PSADMM(own).soft(batch.observe(44.0)), batch.x, link.qam).mean()
        for own in (fitted, table)
    ]
    assert nats[0] < 1.1 * nats[1]


def test_a_level_curve_at_a_low_snr_is_no_floor():
    low = curve("a", {-10: 0.45, -5: 0.4, 0: 0.33})
    assert "floor" not in weaknesses.describe("it", low, low)


# One layer with a large ρ is a biased filter, which no SNR mends.
FLOORED = Table(8, 4, 16, rho=[1.0], alpha=[[0.0, 0.0]])


@pytest.mark.parametrize("keys", [{}, {"snr_db": [40, 60]}])
def test_an_evaluation_names_a_loss_and_a_floor_even_if_mmse_is_not_asked_for(keys, capsys):
    rows = unfolded.evaluate(FLOORED, detectors="learned", budget={"max_bits": 1e5}, **keys)
    printed = capsys.readouterr().out
    assert {row["detector"] for row in rows} == {"learned"}
    assert re.search(r"The table loses to MMSE from \d+ to [68]0 dB", printed)
    assert "The table has an error floor" in printed


def test_the_verdict_does_so_too_and_gives_each_rivals_own_ber():
    task = Task(Link(System(8, 4, 16)), PSADMMModel())
    text = verdict(FLOORED, [LabelledDetector(MMSE(16), "MMSE", {})], task, 22.0, 2**14)
    ours, theirs = map(float, re.findall(r"\d\.\d\de-\d\d", text)[:2])
    assert ours > 10 * theirs and "NO BETTER than MMSE" in text
    assert "loses to MMSE" in text and "error floor" in text


def information(table, snr_db, dtype):
    link = Link(table.system, dtype=dtype)
    (batch,) = link.batches(Stream.TEST, "test", 2**15)
    llr = PSADMM(table).soft(batch.observe(snr_db)).double().numpy()
    return 1 - np.logaddexp(0, llr * (1 - 2.0 * link.qam.bits(batch.x).numpy())).mean() / np.log(2)


@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
@pytest.mark.parametrize("name", ["16-qam", "256-qam"])
def test_a_stored_tables_llrs_do_not_get_worse_above_its_training(name, dtype):
    """Without the check of the residual, these fall to 0.87 and below zero."""
    table = Table.load(ROOT / f"tests/fixtures/version-1-16x16-{name}.json")
    highest = table.training["snr_db"][1]
    found = [information(table, snr, dtype) for snr in (*(highest + np.array([0, 2, 5, 10])), 80)]
    assert (np.maximum.accumulate(found) - found).max() < 0.005 and found[-1] > 0.99


def test_the_check_changes_no_llr_within_the_training_range_and_few_right_vectors_above_it():
    table = random_table(0, 12, 6, 16)
    (batch,) = Link(table.system).batches(Stream.TEST, "test", 2**12)

    def llrs(highest_db, snr_db):
        own = replace(table, training={"snr_db": [0, highest_db]})
        return PSADMM(own).soft(batch.observe(snr_db))

    assert torch.equal(llrs(25, 25), llrs(200, 25))
    checked, unchecked = llrs(25, 50), llrs(200, 50)
    right = ((unchecked > 0) == PSADMM(table).qam.bits(batch.x)).all(-1).all(-1)
    assert (checked == unchecked).all(-1).all(-1)[right].float().mean() > 0.98


def test_the_stress_study_runs_a_table_with_its_own_model(cli, rows):
    random_table(0, 8, 4, 16).save("t.json")
    keys = ["study.systems=1", "study.impaired=1", "study.symbols=256", "overwrite=true"]
    cli("evaluate", "study=stress", "table=t.json", *keys, "output_dir=o")
    assert {row["system"][:11] for row in rows("o/results.csv")} == {"8x4 16-QAM,"}
    unfolded.train(**TINY_RUN, model="oampnet2").save("other.json")
    for model in ([], ["model._target_=unfolded.models.oampnet2.OAMPNet2"]):
        cli("evaluate", "study=stress", "table=other.json", *model, *keys, "output_dir=o")
        assert {row["detector"] for row in rows("o/results.csv")} == {"learned"}


def test_a_loss_that_a_short_check_cannot_prove_is_no_all_clear():
    own, mmse = (curve(name, {5: ber}, bits=2e3) for name, ber in (("own", 0.03), ("mmse", 0.025)))
    assert "too short to tell" in " ".join(weaknesses.describe("it", own, mmse).split())


def test_each_baseline_gets_a_sentence():
    own, ahead, behind = (
        curve("x", {10: 10 * ber, 12: ber}, bits=5e6) for ber in (1e-3, 5e-4, 2e-3)
    )
    text = weaknesses.beside_baselines("it", own, {"fixed": ahead, "zf": behind})
    assert "It loses to fixed from 10 to 12 dB." in text
    assert "It has no measurable loss to zf from 10 to 12 dB." in text


def test_a_distant_rival_runs_off_the_axis():
    def falling(name, needed_db):
        snrs = range(14, needed_db + 3, 2)
        return curve(name, {snr: 1e-3 * 0.8 ** (snr - needed_db) for snr in snrs}, bits=5e6)

    rows = falling("learned", 18) + falling("fixed", 20) + falling("mmse", 36)
    assert snr_limits(rows, Target.of(1e-3, None)) == (13.5, 22.5)


def test_a_loss_that_only_the_paired_gain_shows_is_named():
    point = {"snr_db": 9, "bits": 10_000, "ber": 1e-3, "ber_low": 4e-4, "gain_at": "BER 1e-3"}
    ours = [point | {"gain_db": 0.0, "gain_db_high": 0.0}]
    for high, said in ((-0.1, "needs 0.30 dB more than admm"), (0.1, "no measurable loss to admm")):
        theirs = [point | {"gain_db": -0.3, "gain_db_high": high}]
        assert said in weaknesses.beside_baselines("it", ours, {"admm": theirs})
