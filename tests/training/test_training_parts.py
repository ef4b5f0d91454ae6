"""What happens around the optimiser's steps: the race, the training SNR, priors and the guard."""

from dataclasses import replace
from types import SimpleNamespace

import pytest
import torch
from scipy import optimize
from support import TINY_RUN, bound_ber

import unfolded
from unfolded import QAM, System, UnfoldedError, pretrained
from unfolded.adaptive import guard
from unfolded.adaptive.model import Adaptive
from unfolded.adaptive.training.guard import fit_guard
from unfolded.detectors.bound import Bound
from unfolded.evaluation import probe
from unfolded.evaluation.aim import TargetBER
from unfolded.evaluation.error_counter import ErrorCounter
from unfolded.link.simulation import Link
from unfolded.link.streams import Stream
from unfolded.models.ps_admm.model import PSADMMModel
from unfolded.training import priors
from unfolded.training.estimators import Smoothed
from unfolded.training.fit import fit
from unfolded.training.loop.callbacks import FollowSnr
from unfolded.training.loop.table_module import TableModule
from unfolded.training.preset import Preset
from unfolded.training.stages import Stages, stages_of
from unfolded.training.task import Task

TINY = Preset(
    epochs=3, steps_per_epoch=1, round_epochs=1, batch_symbols=128, validation_symbols=4096
)
LINK = Link(System(8, 4, 4))
pytestmark = pytest.mark.usefixtures("shortcuts")


def exact_snr(ber):
    """Where the matched-filter bound of `LINK` has this BER."""
    return optimize.brentq(lambda snr_db: bound_ber(snr_db) - ber, -10, 20)


def test_the_race_keeps_the_better_half_of_the_starts():
    task = Task(Link(System(16, 16, 16)), PSADMMModel())
    metrics = fit([task], 4, TINY, Smoothed(), snr_db=[14, 16], soft=False).metrics
    first, second, third = (
        {row["start"]: row["validation_ber"] for row in metrics if row["step"] == step}
        for step in (1, 2, 3)
    )
    assert len(set(first.values())) == 4
    assert set(second) == set(sorted(first, key=first.get)[:2])
    assert set(third) == {min(second, key=second.get)}


def test_training_ends_at_the_snr_where_its_table_works():
    task = Task(Link(System(16, 12, 16)), PSADMMModel())
    found = fit([task], 2, replace(TINY, validation_symbols=2**15), Smoothed(), soft=False)
    batches = task.link.batches(Stream.TEST, "test", 2**15)
    needed = probe.operating_snr(task.detector(found.table), batches)
    assert needed > found.metrics[0]["snr_db"] + 2
    assert found.snr_db[0] == pytest.approx(needed, abs=1.5)


@pytest.mark.parametrize(("epoch", "moves"), [(0, True), (2, False), (5, True), (7, False)])
def test_the_training_range_moves_only_while_the_race_settles(epoch, moves):
    data = SimpleNamespace(
        tasks=[SimpleNamespace(detector=lambda table: Bound(4), aim=TargetBER())],
        validation=[LINK.batches(Stream.VALIDATION, "validation", 2**16)],
    )
    module = SimpleNamespace(
        preset=Preset(starts=4, round_epochs=2),
        data=data,
        table=lambda: None,
        score=lambda table: 0.25,
        snr_range=torch.tensor([[18.0, 22.0]]),
        centres_db=[20.0],
        best_ber=torch.tensor(0.0),
    )
    FollowSnr([0.0]).on_validation_epoch_end(SimpleNamespace(current_epoch=epoch), module)
    centre = exact_snr(1e-3) if moves else 20.0
    assert module.snr_range[0].tolist() == pytest.approx([centre - 2, centre + 2], abs=0.6)
    assert module.best_ber == (0.25 if moves else 0.0)  # Scores at two SNRs cannot be compared.


def test_the_probes_find_the_snr_of_a_closed_form():
    batches = LINK.batches(Stream.TEST, "test", 2**16)
    assert probe.required_snr(Bound(4), batches) == pytest.approx(exact_snr(1e-3), abs=0.3)
    assert probe.operating_snr(Bound(4), batches, 0.03) == pytest.approx(exact_snr(0.03), abs=0.3)
    for start_db in (-5.0, 15.0):
        assert -0.25 < probe.first_snr(Bound(4), batches, start_db) - exact_snr(1e-3) < 0.75


def test_an_imagined_decoder_is_as_sure_as_it_is_right():
    qam, rng = QAM(16), torch.Generator().manual_seed(0)
    bits = torch.randint(2, (2000, 8, 4, 4), generator=rng)
    first_pass = torch.full(bits.shape, 1000.0)
    prior, news = priors.draw_feedback(qam.modulate(bits), first_pass, qam, rng)
    for low, high in ((-3, -2), (-1, -0.3), (0.3, 1), (2, 3)):
        near = (low < news) & (news < high)
        expected = float(news[near].sigmoid().mean())
        assert float(bits[near].float().mean()) == pytest.approx(expected, abs=0.02)
    assert (news == 0).any() and (news.abs() > 30).any()
    echoed = prior.flatten(1).mean(1) > 500
    assert float(echoed.float().mean()) == pytest.approx(priors.ECHOED, abs=0.04)


def test_a_fitted_guard_carries_more_information_than_a_blank_one():
    task, shipped = Task(Link(System(6, 6, 16)), Adaptive()), pretrained(6, 6, 16, 5, "adaptive")
    blank = replace(shipped, parameters={**shipped.parameters, **dict.fromkeys(guard.NAMES, 0.0)})
    fitted, unfitted = ErrorCounter(), ErrorCounter()
    for tally, table in ((fitted, fit_guard(blank, [task], 2**14, [False])), (unfitted, blank)):
        for batch in task.link.batches(Stream.TEST, "test", 2**14):
            tally.add(task.detector(table), batch.observe(25.0), [0] * len(batch.x), soft=True)
    assert fitted.cross_entropy < 0.9 * unfitted.cross_entropy


class Marking(Stages):
    def finish(self, table, tasks, preset):
        return replace(table, extra={"marked": len(tasks)})


def test_a_table_without_a_guard_gets_both_even_if_asked_for_one():
    shipped = pretrained(8, 4, model="adaptive")
    own = {name: value for name, value in shipped.parameters.items() if name not in guard.NAMES}
    table = fit_guard(replace(shipped, parameters=own), [Task(LINK, Adaptive())], 2**13, (True,))
    assert table.parameters["mmse_base"] != 0 != table.parameters["paths_mmse_base"]


def test_the_models_config_names_what_follows_the_layers():
    model = {"name": "adaptive", "stages": f"{__name__}.Marking"}
    table = unfolded.train(model=model, **TINY_RUN)
    assert table.extra == {"marked": 1}
    with pytest.raises(UnfoldedError, match=r"model\.stages"):
        unfolded.train(model=model | {"stages": "math.pi"}, **TINY_RUN)


def test_a_users_model_may_have_an_attribute_named_stages():
    (model := PSADMMModel()).stages = 3
    assert type(stages_of(model)) is Stages


def test_a_task_with_priors_is_validated_with_them():
    """Else training could never choose better values for priors."""
    table = pretrained(8, 8, model="adaptive")
    deaf = replace(table, parameters={**table.parameters, "trust": [-20.0] * 10, "heed": -20.0})
    link = Link(System(8, 8, 16))
    batches = link.batches(Stream.VALIDATION, "t", 2**15)
    for with_priors in (False, True):
        task = Task(link, Adaptive(), with_priors)
        own, other = (TableModule.task_score(None, t, task, batches, 22.0) for t in (table, deaf))
        assert own < other if with_priors else own == other
