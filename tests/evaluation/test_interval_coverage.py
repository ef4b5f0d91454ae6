"""The 95% intervals, near rates of zero and of one."""

import numpy as np
import pytest
from scipy import stats

from unfolded.evaluation import paired
from unfolded.evaluation.error_counter import GROUPS, ErrorCounter
from unfolded.evaluation.gains import with_gains
from unfolded.evaluation.monte_carlo import BY_GROUP
from unfolded.evaluation.statistics import rate_interval
from unfolded.evaluation.summary import Needed, Target

FRAMES, USERS, RUNS = 24, 8, 300
LOSSES = {
    "blocks fail alone": lambda rng, rate: rng.binomial(USERS, rate, FRAMES),
    "frames fail whole": lambda rng, rate: USERS * rng.binomial(1, rate, FRAMES),
    "fading": lambda rng, rate: rng.binomial(USERS, rng.beta(2 * rate, 2 * (1 - rate), FRAMES)),
}


@pytest.mark.parametrize("lost", [0, FRAMES])
def test_none_or_all_lost_is_clopper_and_pearsons_interval(lost):
    found = rate_interval(np.full(FRAMES, lost / FRAMES), np.ones(FRAMES), FRAMES, worst_rate=1.0)
    assert found == pytest.approx(tuple(stats.binomtest(lost, FRAMES).proportion_ci()))


@pytest.mark.parametrize("kind", LOSSES)
def test_the_block_error_rate_is_covered(kind):
    rng, blocks = np.random.default_rng(0), np.full(FRAMES, USERS)
    for rate in (0.01, 0.1, 0.5, 0.9, 0.99):
        draws = (1.0 * LOSSES[kind](rng, rate) for _ in range(RUNS))
        low, high = np.transpose([rate_interval(lost, blocks, FRAMES, 1.0) for lost in draws])
        assert np.mean((low <= rate) & (rate <= high)) >= 0.93, rate


def test_the_snr_for_a_block_error_rate_is_covered(monkeypatch):
    """Each frame fails whole, below an SNR that is Gaussian."""
    monkeypatch.setattr(paired, "RESAMPLES", 40)
    rng, blocks, covered = np.random.default_rng(0), np.full(FRAMES, USERS), 0
    for _ in range(100):
        needs, rows = rng.normal(size=FRAMES), []
        for snr_db in np.arange(-0.5, 3, 0.5):
            lost = USERS * (needs > snr_db)
            low, high = rate_interval(1.0 * lost, blocks, FRAMES, 1.0)
            row = {"detector": "a", "snr_db": snr_db, "blocks": blocks.sum(), "frame_errors": lost}
            rows.append(row | {"bler": lost.mean() / USERS, "bler_low": low, "bler_high": high})
        found = paired.compare(rows, {"a": "a"}, 0.1)[0][0]
        ends = found["required_db_low"] or -np.inf, found["required_db_high"] or np.inf
        covered += ends[0] <= stats.norm.isf(0.1) <= ends[1]
    assert covered >= 96


def faded_curve(name, rng, fades, needed_db):
    """On average the BER falls by a decade in 3 dB, through 1e-3 at `needed_db`."""
    bits, rows = np.full(GROUPS, 20_000), []
    for snr_db in np.arange(8.5, 13, 0.5):
        errors = rng.poisson(bits * 1e-3 * fades * 10 ** ((needed_db - snr_db) / 3))
        counts = ErrorCounter(errors.tolist(), bits.tolist(), 1, 1, GROUPS).summary(None)
        rows.append({"detector": name, "snr_db": snr_db, BY_GROUP: (errors, bits), **counts})
    return rows


@pytest.mark.parametrize(("is_shared", "widest"), [(True, 0.25), (False, 1.1)])
def test_a_gain_is_covered_and_shared_fades_do_not_widen_it(is_shared, widest):
    rng, ends = np.random.default_rng(0), []
    for _ in range(150):
        fades = rng.exponential(size=(2, GROUPS))
        rows = faded_curve("a", rng, fades[0], 10.2)
        rows += faded_curve("b", rng, fades[0 if is_shared else 1], 10.9)
        first, *_, last = with_gains(rows, Target())
        ends.append((last["gain_db_low"], last["gain_db_high"]))
    low, high = np.transpose(ends)
    assert np.mean((low <= 0.7) & (high >= 0.7)) >= 0.93 and np.median(high - low) < widest
    assert first["gain_db"] == first["gain_db_high"] == 0 and BY_GROUP not in last


@pytest.mark.parametrize("ser", [1e-3, 0.1, 0.98])
def test_the_symbol_error_rate_is_covered(ser):
    rng, symbols, covered = np.random.default_rng(0), 32, 0
    for _ in range(RUNS):
        wrong = rng.binomial(symbols, rng.beta(5 * ser, 5 * (1 - ser), GROUPS))
        bit_errors = (wrong + rng.binomial(3 * wrong, ser / 3)).tolist()
        bits = [4 * symbols] * GROUPS
        row = ErrorCounter(bit_errors, bits, wrong.sum(), symbols * GROUPS, GROUPS).summary(None)
        covered += row["ser_low"] <= ser <= row["ser_high"]
    assert covered >= 0.93 * RUNS


@pytest.mark.parametrize("counts", [{"symbols": 5000}, {"qam": 256}])
def test_a_target_for_the_symbol_error_rate_counts_symbols(counts):
    curve = [{"snr_db": 20, "ber": 0, "ser": 0, "bits": 40000} | counts]
    assert Needed.of(curve, 1e-3, "ber").high == 20
    assert Needed.of(curve, 1e-3, "ser").high == np.inf  # It would have given only five errors.
