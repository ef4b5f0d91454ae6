"""The channel estimator alone, on channels that are sums of paths. Nothing here needs Sionna."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from support import gaussian

from unfolded import QAM, Table, UnfoldedError
from unfolded.estimation import beams, offsets, statistics
from unfolded.estimation.basis import basis_for, mixed
from unfolded.estimation.estimator import ChannelEstimator, Received
from unfolded.estimation.regression import Posterior, Terms, regress
from unfolded.estimation.rounds import PIECE, Pilots, _batches, detect_in_rounds
from unfolded.estimation.tuning import Tuning, tunings_of, with_tunings
from unfolded.export import export
from unfolded.link.qam import power

CPU = torch.device("cpu")


def single(x):
    return torch.as_tensor(np.asarray(x)).to(torch.complex64 if np.iscomplexobj(x) else torch.float)


def paths(rng, width, users, antennas, spread=0.01, turn=0.0):
    """[F, 14, U, B]. Delays are in symbols, and each path turns by up to ±`turn` from mid-slot."""
    delays, angles = rng.exponential(spread, (users, 40)), rng.uniform(0, np.pi, (users, 40))
    in_frequency = np.exp(-2j * np.pi * np.arange(width)[:, None, None] * delays)
    in_time = np.exp(1j * turn * np.linspace(-1, 1, 14)[:, None, None] * np.cos(angles))
    gains = gaussian(rng, users, 40, antennas) / 40**0.5
    return np.einsum("fup,tup,upb->ftub", in_frequency, in_time, gains, optimize=True)


def slot(rng, h, n0):
    """r [1, F, T, B] and QPSK symbols [1, F, T, U]."""
    x = np.exp(1j * np.pi * (rng.integers(4, size=h.shape[:3]) / 2 + 0.25))
    r = np.einsum("ftub,ftu->ftb", h, x) + n0**0.5 * gaussian(rng, *h.shape[:2], h.shape[3])
    return single(r)[None], single(x)[None]


def from_known_symbols(rng, h, n0, start=None, claimed=0.1):
    r, x = slot(rng, h, n0)
    start = h + 0.1**0.5 * gaussian(rng, *h[:, :1].shape) if start is None else start
    errors = torch.zeros(1, h.shape[2]) + torch.as_tensor(claimed)
    seen = Received(r, single(start)[None], errors[None], single([n0]))
    estimator = ChannelEstimator(seen, x, tuple(range(len(h))), 1)
    for _ in range(3):
        found = estimator.update(x, torch.zeros(x.shape), Tuning(error=1.0))
    return estimator, found, x


@given(st.integers(0, 999))
@settings(max_examples=5)
def test_the_regression_is_the_textbooks_and_leaves_each_element_out(seed):
    rng, (width, symbols, users, antennas) = np.random.default_rng(seed), (5, 4, 2, 3)
    owners, orders = [0, 1, 1, 0], [0, 0, 1, 1]
    frequency, time = gaussian(rng, width, 4), rng.normal(size=(symbols, 2))
    x, r = gaussian(rng, width, symbols, users), gaussian(rng, width, symbols, antennas)
    weights = rng.uniform(0.5, 2, (width, symbols))
    rows = np.array(
        [
            [x[f, t, owners[d]] * frequency[f, d] * time[t, orders[d]] for d in range(4)]
            for f in range(width)
            for t in range(symbols)
        ]
    )

    def solved(w):
        covariance = np.linalg.inv(rows.conj().T * w @ rows + np.eye(4))
        return covariance @ (rows.conj().T * w) @ r.reshape(-1, antennas), covariance

    polynomial = single(np.eye(2)[:, orders])
    terms = Terms(
        single(frequency)[None], polynomial[None], torch.tensor([owners]), torch.zeros(1, 2)
    )
    found = regress(terms, single(time), *(single(a)[None] for a in (x, r, weights)), None)
    coefficients, covariance = solved(weights.ravel())
    assert_allclose(found.coefficients[0], coefficients, atol=1e-3)
    assert_allclose(found.variance[0], covariance.diagonal().real, atol=1e-4)
    without = solved(weights.ravel() * (np.arange(20) != 7))[0]
    own = r.reshape(-1, antennas)[7]
    leverage = float(found.leverage.flatten()[7])
    assert_allclose((own - rows[7] @ coefficients) / (1 - leverage), own - rows[7] @ without, 5e-3)


def lone_path(rng, delay):
    in_frequency = np.exp(-2j * np.pi * delay * np.arange(48))
    return in_frequency[:, None, None, None] * gaussian(rng, 1, 6) * np.ones((14, 1, 1))


# The manual lets a user be early or late by 1/8 of a symbol.
@pytest.mark.parametrize("delay", [-0.1, -0.035, -0.005, 0.01, 0.06, 0.11])
def test_a_lone_path_needs_few_terms_whether_it_is_early_or_late(delay):
    rng = np.random.default_rng(0)
    h = lone_path(rng, delay)
    estimator, found, _ = from_known_symbols(rng, h, 0.01)
    assert power(found.h[0] - single(h)).mean() < 0.01 * 6 / 672  # The noise in six terms.
    assert 0.3 < float(estimator.profile.sum()) / np.mean(abs(h) ** 2) < 1.5


@pytest.mark.parametrize("delay", [-0.03, 0.0, 0.005, 0.1])
def test_a_start_that_is_far_too_weak_is_replaced_at_a_high_snr(delay):
    for rng in map(np.random.default_rng, range(10)):
        h = lone_path(rng, delay)
        estimator = from_known_symbols(rng, h, 1e-5, 0.01 * h + 1e-3, claimed=1e-3)[0]
        assert power(unwhitened(estimator) - single(h)).mean() < 1e-3


def unwhitened(estimator):
    time = estimator.basis.time[:, : estimator.channel.shape[2]]
    return (mixed(time, estimator.channel) * estimator.turn[..., None])[0]


@pytest.mark.parametrize("common", [True, False])
def test_a_phase_that_all_antennas_share_is_taken_out(common):
    rng = np.random.default_rng(1)
    speeds = np.array([[0.2], [-0.15]]) * (np.ones(8) if common else np.linspace(-1, 1, 8))
    h = paths(rng, 24, 2, 8) * np.exp(1j * np.arange(14)[:, None, None] * speeds)
    pilots = torch.zeros(1, 24, 14, 2).index_fill(2, torch.tensor([2, 11]), 1)
    turn = offsets.rotation(single(h)[None], pilots, tuple(range(24)), 1)
    if common:
        assert_allclose((turn[0, 0, 1] / turn[0, 0, 0]).angle(), [0.2, -0.15], atol=1e-3)
    else:
        assert turn.shape[2] == 1


@pytest.mark.parametrize("interferer", [0.0, 100.0])
def test_the_detector_gets_white_noise_and_a_clean_link_is_left_alone(interferer):
    rng = np.random.default_rng(12)
    h = paths(rng, 48, 2, 8)
    r, x = slot(rng, h, 0.1)
    r += single((0.1 * interferer) ** 0.5 * gaussian(rng, 48, 14, 1) * gaussian(rng, 8))
    seen = Received(
        r,
        single(h + 0.3 * gaussian(rng, *h.shape))[None],
        torch.full((1, 1, 2), 0.1),
        single([0.1]),
    )
    estimator = ChannelEstimator(seen, x, tuple(range(48)), 1)
    for _ in range(3):
        found = estimator.update(x, torch.zeros(x.shape), Tuning())
    noise = (found.r - (x[..., None] * found.h).sum(3)).flatten(0, 2).numpy()
    values = np.linalg.eigvalsh(np.cov(noise.T)) / float(found.noise.mean())
    assert values.max() < 1.5 and (interferer or values.min() > 0.7)
    assert torch.allclose(found.h[0], unwhitened(estimator), atol=0.03) == (not interferer)


@pytest.mark.parametrize("drift", [1e-3, 0.05])
def test_the_fitted_doppler_is_the_power_of_the_slope(drift):
    rng, basis = np.random.default_rng(1), basis_for(tuple(range(12)), 14, 3, torch.complex64, CPU)
    columns = statistics.components(basis.usual[None, None], basis)
    slope = drift**0.5 * columns @ single(gaussian(rng, columns.shape[-1], 256))
    precision = torch.full((1, 1, 1, 12), 1e3)
    weighted = 1e3 * slope + 1e3**0.5 * single(gaussian(rng, 12, 256))
    found = statistics.fit_doppler(statistics.Measured(weighted[None], precision), columns, 3)
    assert 0.5 < float(found[0, 0, 1]) / drift < 2


@pytest.mark.parametrize(("spread", "turn"), [(0.003, 0.0), (0.04, 0.0), (0.01, 0.6)])
def test_known_symbols_give_the_channel_and_an_honest_error(spread, turn):
    rng = np.random.default_rng(2)
    h = paths(rng, 48, 4, 6, spread, turn)
    found = from_known_symbols(rng, h, 0.1)[1]
    error = power(found.h[0] - single(h)).mean((0, 1, 3)).sum()
    assert error < 0.1 * 4 * 20 / 672  # The noise in twenty terms for each user.
    assert 0.6 < float((found.noise.mean() - 0.1) / error) < 1.6
    assert found.h.shape[2] == 14 or not turn


def test_an_elements_own_noise_is_kept_out_of_its_estimate():
    rng = np.random.default_rng(3)
    h = paths(rng, 12, 8, 6, 0.05)
    estimator, found, x = from_known_symbols(rng, h, 0.05)

    def left(r):
        return float(power(r - (x[..., None] * found.h).sum(3)).mean())

    assert left(estimator.r) < 0.05 < left(found.r)


def test_a_better_estimate_of_the_callers_stays_and_a_worse_one_goes():
    rng = np.random.default_rng(4)
    h = paths(rng, 24, 3, 6)
    start = h + [[0], [0.3], [0.3]] * gaussian(rng, *h[:, :1].shape)
    found = from_known_symbols(rng, h, 0.3, start, [0.0, 0.09, 1e-3])[1]  # The last claim is false.
    errors = power(found.h[0] - single(h)).mean((0, 1, 3))
    assert errors[0] < 1e-10 and errors[1:].max() < 0.01


def test_a_silent_user_does_not_spoil_the_others():
    errors = []
    for gains in ([1, 1, 1], [1, 1, 0]):
        rng = np.random.default_rng(5)
        start = paths(rng, 24, 3, 6)
        h = start * np.array(gains)[:, None]
        found = from_known_symbols(rng, h, 0.1, start, claimed=0.1)[1]
        errors.append(power(found.h[0] - single(h)).mean((0, 1, 3)))
    assert errors[1][:2].sum() < 1.2 * errors[0][:2].sum() and errors[1][2] < 0.01


@pytest.mark.parametrize("shape", [(32,), (4, 8), None])
def test_beams_help_on_any_regular_array_and_do_no_harm_without_one(shape):
    rng = np.random.default_rng(6)
    c = gaussian(rng, 24, 32)
    if shape:  # Six users, whose four terms each arrive through three beams.
        lit = np.repeat([rng.permutation(32) < 3 for _ in range(6)], 4, 0) * (32 / 3) ** 0.5
        axes = tuple(range(1, 1 + len(shape)))
        c = np.fft.ifftn((c * lit).reshape(-1, *shape), axes=axes, norm="ortho").reshape(24, 32)
    linear = single((c + 0.5**0.5 * gaussian(rng, 24, 32)) / 1.5)[None]
    terms = Terms(None, None, torch.arange(24)[None] // 4, torch.zeros(1, 6))
    before = Posterior(linear, torch.full((1, 24), 1 / 3), torch.ones(1, 1, 1))
    after = beams.shrink(before, terms, beams.find_beams(linear))
    old, new = (float(power(p.coefficients - single(c)).mean()) for p in (before, after))
    assert new < (0.35 if shape else 1.08) * old
    assert 0.6 < float(after.variance.mean()) / new < 2.5


def mmse_llrs(estimate, prior):
    h, noise = estimate.h.mT, estimate.noise[..., None, None]
    inverse = torch.cholesky_inverse(
        torch.linalg.cholesky(h.mH @ h / noise + torch.eye(h.shape[-1]))
    )
    unresolved = inverse.diagonal(dim1=-2, dim2=-1).real
    t = (inverse @ h.mH @ estimate.r[..., None] / noise)[..., 0] / (1 - unresolved)
    return QAM(4).llr(2**0.5 * t, (2 * unresolved / (1 - unresolved)).expand(t.shape))


def piloted(seed, width, n0, users=4, antennas=16, early=0.0):
    """Symbol 2 has a comb of pilots for each user, and the start is the nearest pilot's."""
    rng = np.random.default_rng(seed)
    h, known = paths(rng, width, users, antennas), torch.zeros(width, 14, users, dtype=torch.bool)
    h = h * np.exp(2j * np.pi * early * np.arange(width))[:, None, None, None]
    r, x = slot(rng, h, n0)
    values = torch.zeros_like(x[0])
    known[:, 2], values[:, 2] = (
        True,
        (torch.arange(width)[:, None] % users == torch.arange(users)) + 0j,
    )
    r[0, :, 2] += ((values - x[0])[..., None] * single(h)).sum(2)[:, 2]
    start = r[:, torch.arange(width)[:, None] // users * users + torch.arange(users), 2][:, :, None]
    received = Received(r, start, torch.full((1, 1, users), n0), single([n0]))
    signs = (2.0 * QAM(4).bits(x) - 1) * ~known[..., None]
    return received, Pilots(known, values, range(width)), signs


def nats(received, pilots, signs, rounds, tuning=None):
    tunings = [tuning or Tuning()] * (rounds + 1)
    llr = detect_in_rounds(mmse_llrs, received, pilots, QAM(4), tunings)
    return float(torch.nn.functional.softplus(-signs * llr)[signs != 0].mean())


def test_rounds_gain_over_the_pilots_and_a_prior_gains_more():
    received, pilots, signs = piloted(7, 24, 3.0)
    none, two = (nats(received, pilots, signs, rounds) for rounds in (0, 2))
    assert nats(received._replace(prior=6 * signs), pilots, signs, 0) < two < 0.9 * none


@pytest.mark.parametrize("early", [0.015, 0.03])
def test_users_who_are_early_do_about_as_well_as_those_on_time(early):
    on_time, found = (nats(*piloted(13, 48, 0.3, 8, early=own), 1) for own in (0.0, early))
    assert found < on_time + 0.01


def test_soft_decisions_mislead_at_a_low_snr_without_the_correction_of_their_bias():
    case = piloted(8, 24, 6.0)
    assert nats(*case, 2) < min(nats(*case, 0), nats(*case, 2, Tuning(bias=0.01)))


def test_a_batch_is_its_grids_and_pieces_come_back_to_their_places():
    (first, pilots, signs), (second, *_) = (piloted(n, PIECE + 12, 0.1, 2, 8) for n in (9, 10))
    both = Received(*(torch.cat(pair) for pair in zip(first[:4], second[:4], strict=True)))
    whole, alone = (
        detect_in_rounds(mmse_llrs, x, pilots, QAM(4), [Tuning()] * 2) for x in (both, second)
    )
    assert (whole[:1] * signs)[signs != 0].min() > 0
    assert_allclose(whole[1], alone[0], rtol=0.02, atol=0.02)


@given(st.integers(1, 130), st.none() | st.integers(1, 140), st.integers(0, 130))
def test_pieces_cover_each_subcarrier_once_and_stay_within_a_bundle(width, bundle, gap):
    subcarriers = [f + (f >= gap) for f in range(width)]
    covered = []
    for pieces, new, positions in _batches(Pilots(torch.empty(0), None, subcarriers, bundle), 100):
        covered += pieces[new].tolist()
        for piece in pieces.tolist():
            assert len({f // (bundle or width) for f in piece}) == 1
            assert tuple(subcarriers[f] - subcarriers[piece[0]] for f in piece) == positions
    assert sorted(covered) == list(range(width))


@given(st.sampled_from([1e-8, 1.0, 1e8]), st.sampled_from([0.0, 1e-9, 1e4]), st.booleans())
@settings(max_examples=10)
def test_any_scale_any_noise_and_idle_users_give_finite_estimates(scale, n0, idle):
    rng = np.random.default_rng(11)
    h = scale * paths(rng, 12, 3, 8) * np.array([1, 1e-3, 1 - idle])[:, None]
    estimator, found, _ = from_known_symbols(rng, h, n0 * scale**2, h, [0.01 * scale**2, 0.0, 0.0])
    assert all(x.isfinite().all() for x in found)
    assert n0 > 1 or power(unwhitened(estimator) - single(h)).mean() < 1e-4 * scale**2


@pytest.mark.parametrize("suffix", ["json", "csv", "npz", "mat"])
def test_a_tables_numbers_for_rounds_are_stored_with_it(adaptive, tmp_path, suffix):
    own = [Tuning(error=1.5), Tuning(bias=0.7)]
    export([with_tunings(adaptive, own)], tmp_path / f"t.{suffix}")
    assert tunings_of(Table.load(tmp_path / f"t.{suffix}"), 3) == [own[0], *[own[1]] * 3]
    assert tunings_of(adaptive, 1) == [Tuning()] * 2


@pytest.mark.parametrize(
    "change",
    [{"bias": [1.0]}, {"bias": 1.0}, {"bias": [1, "x"]}, {"bias": [1, -1]}, {"more": [1, 1]}],
)
def test_damaged_numbers_are_refused(adaptive, change):
    section = with_tunings(adaptive, [Tuning()] * 2).extra["rounds"] | change
    with pytest.raises(UnfoldedError, match="rounds"):
        tunings_of(replace(adaptive, extra={"rounds": section}), 1)


def test_the_numbers_of_an_earlier_release_still_load(adaptive):
    section = with_tunings(adaptive, [Tuning(bias=0.7)]).extra["rounds"] | {"misfit": [4.0]}
    assert tunings_of(replace(adaptive, extra={"rounds": section}), 0) == [Tuning(bias=0.7)]
