"""A decoder's feedback, in the detector and in the blocks for Sionna."""

import itertools

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from support import TINY_RUN, noisy_prior, problem, random_adaptive, random_guarded

import unfolded
from unfolded import PSADMM, QAM, AdaptivePSADMM, UnfoldedError, pretrained

pytestmark = pytest.mark.usefixtures("shortcuts")


@given(st.integers(0, 999), st.sampled_from(["c8", "c16"]), st.sampled_from([0, 8]))
def test_a_prior_of_zeros_is_no_prior(seed, dtype, paths):
    r, h, _ = (a.astype(dtype) for a in problem(seed, 7, 4, 64))
    table = (random_guarded, random_adaptive)[seed % 2](seed, qam=64)
    detector = AdaptivePSADMM(table, 1 + seed % 3, paths)
    for method in (detector, detector.llr):
        assert_allclose(method(r, h, 0.5, prior=np.zeros((4, 4, 6))), method(r, h, 0.5), 2e-3, 2e-3)


@given(st.integers(0, 999))
def test_the_demapper_leaves_out_a_bits_own_prior(seed):
    rng, qam = np.random.default_rng(seed), QAM(16)
    t, prior = 2 * rng.normal() + 2j * rng.normal(), rng.normal(0, 3, 4)
    labels = np.array(list(itertools.product((0, 1), repeat=4)))
    odds = np.exp(labels @ prior - abs(t - qam.modulate(labels)) ** 2 / 1.5)
    expected = np.log(odds @ labels / (odds @ (1 - labels))) - prior
    found = qam.llr(torch.tensor([t]), torch.tensor([1.5]).double(), torch.tensor(prior[None]))
    assert_allclose(found[0], expected, atol=1e-6)


@pytest.mark.parametrize("dtype", ["c8", "c16"])
@pytest.mark.parametrize(("antennas", "users"), [(16, 8), (8, 8), (24, 24)])
def test_shipped_tables_gain_from_priors_of_every_quality(dtype, antennas, users):
    r, h, x = problem(0, antennas, users, 16, n0=0.6 * users, count=4000 // users)
    r, h, n0, qam = r.astype(dtype), h.astype(dtype), 0.6 * users, QAM(16)
    detector = AdaptivePSADMM(pretrained(antennas, users, 16, model="adaptive"))
    signs, nats = 2.0 * qam.bits(x) - 1, []
    for deviation in (0.0, 1.0, 2.0, 4.0):
        prior = noisy_prior(x, 16, 0, deviation)
        nats.append(np.logaddexp(0, -signs * (detector.llr(r, h, n0, prior=prior) + prior)).mean())
    assert nats == sorted(nats, reverse=True)
    certain = np.logaddexp(0, -signs * detector.llr(r, h, n0, prior=signs * np.inf)).mean()
    assert certain < 0.7 * nats[0]
    assert (qam.slice(detector(r, h, n0, prior=signs * np.inf)) == x).all()
    assert np.isfinite(detector.llr(r, h, n0, prior=-signs * np.inf)).all()


@pytest.mark.parametrize("dtype", ["c8", "c16"])
def test_a_bad_prior_is_named(table, dtype):
    r, h, _ = (a.astype(dtype) for a in problem(0, 12, 6, 16))
    detector = AdaptivePSADMM(random_guarded(0, qam=16))
    for message, call, prior in (
        ("shape", detector.llr, np.zeros((4, 6, 3))),
        ("NaN", detector.llr, np.full((4, 6, 4), np.nan)),
        ("takes no prior", PSADMM(table).llr, np.zeros((4, 6, 4))),
    ):
        with pytest.raises(UnfoldedError, match=message):
            call(r, h, 1.0, prior=prior)


class Cancelling(unfolded.Model):
    """One step of soft interference cancellation."""

    name, takes_priors = "cancelling", True
    parameters = {"step": unfolded.Parameter(1.0, low=0)}

    def run(self, observation, values, qam):
        channel, x = observation.channel, torch.zeros_like(observation.matched)
        if observation.prior is not None:
            x = qam.moments(observation.prior)[0]
        return (
            x
            + values["step"][0] * (observation.matched - x @ channel.gram.mT) / channel.column_power
        )

    def read_out(self, observation, values, qam):
        t = self.run(observation, values, qam)
        return lambda _: qam.llr(t, torch.ones_like(t.real), observation.prior)


def test_a_model_of_ones_own_takes_priors():
    table = unfolded.train(**TINY_RUN, model=Cancelling(), priors=True)
    r, h, x = problem(0, 8, 4, 16, n0=0.1, count=50)
    detector, qam = Cancelling().detector(table), QAM(16)
    informed = detector(r, h, 0.1, prior=20 * (2.0 * qam.bits(x) - 1))
    assert (qam.slice(informed) == x).all()
    assert (qam.slice(detector(r, h, 0.1)) != x).any()


def test_the_block_takes_its_arguments_in_the_order_of_mmse_pic():
    phy = pytest.importorskip("sionna.phy")
    grid = phy.ofdm.ResourceGrid(2, 4, 30e3, num_tx=2)
    streams = phy.mimo.StreamManagement(np.ones((1, 2), int), 1)
    given, make = (random_guarded(0), "bit", grid, streams), unfolded.sionna.OFDMDetectorWithPrior
    block = make(*given, 1, "qam", 4, None, True)
    assert (block.detector.qam.order, block.hard_out) == (16, True)
    assert make(*given, 1, None, None, phy.mapping.Constellation("qam", 6)).detector.qam.order == 64
    assert make(*given, 4, pool_priors=False).detector.pool_priors is False
    with pytest.raises(UnfoldedError, match="num_iter is 2"):
        make(*given, 2, "qam", 4)
    with pytest.raises(UnfoldedError, match="without a demapping method"):
        make(*given[:2], "app", *given[2:], 1, "qam", 4)
