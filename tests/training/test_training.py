from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import torch

from unfolded import PSADMM, UnfoldedError
from unfolded.detectors.base import LabelledDetector
from unfolded.detectors.linear import MMSE
from unfolded.evaluation import probe
from unfolded.evaluation.error_counter import ErrorCounter
from unfolded.link.channel import Observation
from unfolded.link.simulation import Link
from unfolded.link.streams import Stream
from unfolded.models.parameters import Layout
from unfolded.models.ps_admm.model import PSADMMModel
from unfolded.system import System
from unfolded.training import mining
from unfolded.training.estimators import Backprop, Smoothed
from unfolded.training.fit import fit
from unfolded.training.fixed import FixedTuner
from unfolded.training.loop.table_module import TableModule
from unfolded.training.objective import Objective
from unfolded.training.preset import Preset
from unfolded.training.task import Task
from unfolded.training.verdict import verdict

LINK = Link(System(16, 16, 4))
MODEL = PSADMMModel()
TASK = Task(LINK, MODEL)
TINY = Preset(
    epochs=2, steps_per_epoch=3, round_epochs=1, batch_symbols=256, validation_symbols=999
)
SHORT = Preset(epochs=4, steps_per_epoch=25, starts=2, round_epochs=1, validation_symbols=2**15)
pytestmark = pytest.mark.usefixtures("shortcuts")


@pytest.fixture(scope="module")
def learned():
    return fit([TASK], 6, SHORT, Smoothed())


@pytest.mark.full_searches
def test_training_beats_its_start_and_the_tuned_baseline(learned):
    batches = LINK.batches(Stream.TEST, "test", 2**18)
    start = MODEL.table(MODEL.starts(LINK.system, 6, 13.0, 1, torch.Generator())[0], LINK.sizes)
    fixed = FixedTuner(replace(SHORT, validation_symbols=2**13))(MODEL, LINK, 6, 14.0)
    ber = [probe.ber(PSADMM(t), batches, 14.0) for t in (learned.table, start, fixed)]
    assert ber[0] < 0.8 * ber[1]
    # The baseline is searched for at this very SNR, and 100 steps get to 0.84 of its BER.
    assert ber[0] < 0.9 * ber[2]
    assert fixed.shares_rho
    assert (fixed.alpha == fixed.alpha[0]).all()
    assert "NO BETTER" in (text := judged(start, learned.table)) and "clearly worse" in text
    assert "NO BETTER" not in judged(learned.table, start)


def judged(table, rival):
    return verdict(table, [LabelledDetector(PSADMM(rival), "its rival", {})], TASK, 14.0, 2**14)


def test_a_lead_within_sampling_error_is_no_win(learned):
    nudged = replace(learned.table, alpha=0.995 * learned.table.alpha)
    for pair in ((learned.table, nudged), (nudged, learned.table)):
        assert "NO BETTER" in judged(*pair)
        assert "within sampling error" in judged(*pair)


def test_the_fitted_readout_carries_more_information_than_the_default(learned):
    seen = LINK.batches(Stream.TEST, "test", 2**15)[0].observe(7.0)
    fitted, default = ErrorCounter(), ErrorCounter()
    for tally, table in ((fitted, learned.table), (default, replace(learned.table, readout=None))):
        tally.add(PSADMM(table), seen, [0] * len(seen.r), soft=True)
    assert fitted.cross_entropy < 0.99 * default.cross_entropy
    assert default.summary(None)["mutual_information"] > 0.6


def test_the_best_table_is_kept(learned):
    wild = replace(TINY, learning_rate=10.0, validation_symbols=2**14)
    again = fit([TASK], 6, wild, Smoothed(), init=learned.table, snr_db=[12, 14]).table
    np.testing.assert_allclose(again.rho, learned.table.rho, rtol=1e-5)


def test_a_record_names_the_system_of_its_start_only_if_that_is_another(learned):
    def start_of(system):
        task = Task(Link(system), MODEL)
        table = fit([task], 6, TINY, Backprop(), init=learned.table, snr_db=[12, 14]).table
        return table.training["started_from"]

    earlier = learned.table.training
    assert start_of(LINK.system) == earlier
    sizes = {"antennas": 16, "users": 16, "qam": 4}
    assert start_of(System(16, 8, 4)) == {**earlier, "system": sizes}


class Quadratic:
    """An objective whose gradient is known."""

    x = torch.zeros(1024, 2, 1)
    per_vector = 2

    def __call__(self, parameters, sharpness):
        return parameters.square().sum(0)


@pytest.mark.parametrize("estimator", [Smoothed(), Backprop()])
def test_estimators_recover_a_known_gradient(estimator):
    point = torch.tensor([1.0, -2.0, 0.5])
    _, gradient = estimator(Quadratic(), point, 0.5, torch.Generator().manual_seed(0))
    assert torch.allclose(gradient, 2 * point, atol=0.2)


def test_seed_sharing_and_another_depth(learned):
    first, again, other = (
        fit(
            [Task(replace(LINK, seed=seed), MODEL)],
            9,
            TINY,
            Backprop(),
            tied="rho",
            init=learned.table,
        ).table
        for seed in (1, 1, 2)
    )
    assert first == again != other
    assert first.shares_rho
    assert first.layers == 9


def test_a_loss_that_is_not_finite_never_reaches_a_table():
    class Failing(Smoothed):
        until = 0.3

        def __call__(self, objective, parameters, progress, rng):
            loss, gradient = super().__call__(objective, parameters, progress, rng)
            return loss, gradient * (torch.nan if progress < self.until else 1)

    assert np.isfinite(fit([TASK], 3, TINY, Failing(), snr_db=[12, 14]).table.alpha).all()
    Failing.until = 1
    with pytest.raises(UnfoldedError, match="not finite"):
        fit([TASK], 3, TINY, Failing(), snr_db=[12, 14])


def test_mining_keeps_the_hardest_vectors_of_each_band():
    rng = torch.Generator().manual_seed(0)
    plan = mining.VectorMiner(LINK, 3 * 8 * 16, steps=1, rank=0)
    batch, position = plan.draw(rng)
    snr = plan.snr_db(position, 10.0, 15.0)[..., 0]
    errors = torch.rand(snr.shape, generator=rng)
    numbered = Observation(batch.channel, torch.arange(74).expand(3, -1), position, batch.x)
    for row, scores, kept in zip(
        snr, errors, plan.hardest(numbered, errors).r.tolist(), strict=True
    ):
        near = sorted(range(2, 50), key=lambda i: -scores[i])[:5]
        far = max(range(50, 74), key=lambda i: scores[i])
        assert sorted(kept) == sorted([0, 1, *near, far])
        assert 10 <= row[0] <= 12.5 <= row[1] <= 15
        assert all(11 <= row[i] <= 14.5 for i in near)
        assert 20 <= row[far] <= 35


def test_mining_by_channel_keeps_the_hardest_channels_and_their_hardest_vectors():
    rng, plan = torch.Generator().manual_seed(0), mining.ChannelMiner(LINK, 512)
    batch, position = plan.draw(rng)
    errors = torch.rand(batch.x.shape[:2], generator=rng)
    numbered = Observation(batch.channel, errors.clone(), position, batch.x)
    kept, first = plan.hardest(numbered, errors.clone()).r, plan.bands[0].drawn
    expected = []
    for band in plan.bands[1:]:
        rows = [
            sorted(row, reverse=True)[:4] for row in errors[first : first + band.drawn].tolist()
        ]
        expected += sorted(rows, key=sum, reverse=True)[: band.kept]
        first += band.drawn
    assert kept[plan.bands[0].kept :].tolist() == expected


def test_a_step_trains_on_vectors_that_are_harder_than_those_drawn(learned):
    plan, rng = mining.VectorMiner(LINK, 4096, steps=1, rank=0), torch.Generator().manual_seed(0)
    batch, position = plan.draw(rng)
    layout = Layout(MODEL.trained(4), 6)
    raw = layout.free(MODEL.values(learned.table)).float()
    drawn = Objective(TASK, layout, batch.observe(plan.snr_db(position, 8.0, 10.0)))

    def ber(objective):
        estimate = PSADMM(learned.table).estimate(objective.observation)
        return LINK.qam.bit_errors(estimate, objective.x).float().mean()

    assert ber(drawn.hardest(raw, plan)) > 3 * ber(drawn)


def test_a_floor_counts_against_a_table_in_the_choice_of_the_best():
    class Floored(MMSE):
        def estimate(self, observation):
            return observation.sent * torch.where(torch.arange(16) == 0, -1, 1)

    task = SimpleNamespace(
        detector=lambda table: Floored(4), model=MODEL, priors=False, aim=TASK.aim
    )
    batches = LINK.batches(Stream.TEST, "test", 1024)
    assert TableModule.task_score(None, None, task, batches, 10.0) == pytest.approx(11 / 16)


@pytest.mark.parametrize(("users", "lowest", "highest"), [(64, 2.5, 8), (8, 0.95, 1.05)])
def test_far_vectors_lean_towards_weak_directions_only_if_there_are_any(users, lowest, highest):
    link, rng = Link(System(64, users, 64)), torch.Generator().manual_seed(0)
    channel = link.sample(Stream.TRAIN, 200, rng).known
    x = link.qam.draw((200, 74, users), rng)
    mining.bias_to_weak_directions(x[:, 50:], channel, link.qam, rng)
    weakest = torch.linalg.svd(channel.h).Vh[:, -1:]
    share = (x @ weakest.mT).abs().square() / link.qam.energy
    assert torch.equal(link.qam.slice(x), x)
    assert 0.95 < share[:, :50].mean() < 1.05
    assert lowest < share[:, 50:].mean() < highest
