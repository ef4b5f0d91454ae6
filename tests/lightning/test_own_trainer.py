"""`unfolded.lightning` under a default Trainer, and tables under ordinary backpropagation."""

from pathlib import Path

import lightning
import pytest
import torch
from lightning.fabric.accelerators import MPSAccelerator
from numpy.testing import assert_allclose
from support import TINY, TINY_RUN, algorithm_1, problem, random_table
from torch.utils.data import DataLoader, TensorDataset
from toys import Denoiser, Turning

import unfolded
from unfolded import System, Table, UnfoldedError
from unfolded.lightning import DetectorModule, LinkDataModule
from unfolded.link.streams import Stream
from unfolded.networks.detnet import DetNet
from unfolded.networks.gepnet import GEPNet

pytestmark = [pytest.mark.filterwarnings("ignore"), pytest.mark.usefixtures("shortcuts")]


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def data(**keys):
    sizes = {"batch_symbols": 512, "steps_per_epoch": 15, "validation_symbols": 4096}
    return LinkDataModule(
        **{"antennas": 8, "users": 4, "qam": 16, "snr_db": [12, 18]} | sizes | keys
    )


@pytest.mark.parametrize("kind", ["network", "table"])
def test_a_default_trainer_lowers_the_error_rate(kind):
    torch.manual_seed(0)
    if kind == "network":
        detector = Denoiser(System(8, 4, 16), 2)
        detector.step.data.fill_(0.7)
    else:
        detector = unfolded.PSADMM(Table(8, 4, 16, [30.0] * 3, [[1.0, 1.0]] * 3), trainable=True)
    module, trainer = DetectorModule(detector, learning_rate=0.1), lightning.Trainer(max_steps=30)
    (before,) = trainer.test(module, data(), verbose=False)
    trainer.fit(module, data())
    (after,) = trainer.test(module, data(), verbose=False)
    assert after["test_ber"] < before["test_ber"] / 2
    budget = {"max_bits": 5e4, "min_channels": 500}
    (row,) = unfolded.evaluate(module.table, detectors="learned", snr_db=15, budget=budget)
    assert row["ber"] == pytest.approx(after["test_ber"], rel=0.35)
    saved = torch.load(trainer.checkpoint_callback.best_model_path, weights_only=True)
    assert saved["global_step"] == 30


QUIET = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
DETECTORS = {
    "detnet": lambda: DetNet(System(8, 4, 16), 2),
    "gepnet": lambda: GEPNet(System(8, 4, 16), 1, (4, 4)),
    "complex": lambda: Turning(System(8, 4, 16), 1),
    "ps_admm": lambda: unfolded.detector(random_table(0, 8, 4, 16), trainable=True),
    "adaptive": lambda: unfolded.detector(unfolded.pretrained(8, 4, None, 5, "adaptive"), 16, True),
}


def recording(count=64):
    r, h, x = (torch.tensor(a) for a in problem(0, 8, 4, 16, 1.0, count))
    return r, h, torch.ones(count), x


def loader(tensors, size=32):
    return DataLoader(TensorDataset(*tensors), size)


@pytest.mark.parametrize("precision", ["32-true", "64-true", "bf16-mixed", "bf16-true"])
@pytest.mark.parametrize("name", DETECTORS)
def test_recorded_data_trains_in_any_precision_and_its_checkpoint_opens(name, precision):
    module, (r, h, n0, x) = DetectorModule(DETECTORS[name](), loss="mse"), recording()
    start, trainer = module.table, lightning.Trainer(max_epochs=1, precision=precision, **QUIET)
    trainer.fit(module, loader(recording()), loader(recording(), 24))
    path = trainer.checkpoint_callback.best_model_path
    again = DetectorModule.load_from_checkpoint(path)
    assert start != module.table == Table.load(path) == again.table and again.loss == module.loss
    decided = unfolded.detector(Table.load(path), 16)(r, h, n0)
    ber = (unfolded.QAM(16).bits(decided) != unfolded.QAM(16).bits(x)).numpy().mean()
    tolerance = 0.02 if "16" in precision else 1e-6
    assert float(trainer.callback_metrics["validation_ber"]) == pytest.approx(ber, abs=tolerance)


@pytest.mark.parametrize("name", ["own.ckpt", "table.json"])
def test_a_checkpoint_opens_with_lightnings_arguments(name):
    module = DetectorModule(DETECTORS["ps_admm"]())
    trainer = lightning.Trainer(max_steps=1, **QUIET)
    trainer.fit(module, loader(recording()))
    trainer.save_checkpoint("own.ckpt")
    module.table.save("table.json")
    for again in (
        DetectorModule.load_from_checkpoint(name, map_location="cpu", learning_rate=0.5),
        DetectorModule.load_from_checkpoint(name, {"cuda:0": "cpu"}, learning_rate=0.5),
        DetectorModule.load_from_checkpoint(
            name, strict=False, weights_only=True, learning_rate=0.5
        ),
    ):
        assert_allclose(again.table.rho, module.table.rho, rtol=1e-6)
        assert again.learning_rate == 0.5
    assert DetectorModule.load_from_checkpoint("table.json", "meta").device.type == "meta"


@pytest.mark.parametrize("stage", ["fit", "validate", "test"])
def test_apples_gpu_is_refused_with_the_remedy(monkeypatch, stage):
    monkeypatch.setattr(MPSAccelerator, "is_available", staticmethod(lambda: True))
    trainer = lightning.Trainer(max_steps=1, **QUIET)
    with pytest.raises(UnfoldedError, match='accelerator="cpu"'):
        getattr(trainer, stage)(DetectorModule(DETECTORS["ps_admm"]()), data())


def test_simulated_data_and_complex_weights_train_in_double_precision():
    module = DetectorModule(Turning(System(8, 4, 16), 1))
    lightning.Trainer(max_steps=2, precision="64-true", **QUIET).fit(module, data())
    table = unfolded.train(**TINY_RUN, model=Turning, trainer={"precision": 64})
    assert (
        module.detector.turn.dtype == torch.complex128 == torch.tensor(table.weights["turn"]).dtype
    )


def test_several_vectors_on_a_channel_are_so_many_examples():
    r, h, n0, x = recording(6)
    module, pair = DetectorModule(Denoiser(System(8, 4, 16), 1)), torch.tensor([1, 1j])
    (both,) = module((r[..., None] * pair, h, n0, x[..., None] * pair))
    (second,) = module({"r": 1j * r, "h": h, "n0": n0, "x": 1j * x})
    assert_allclose(both[:, 1:].detach(), second.detach(), atol=1e-4)
    for batch, message in [
        ((r, h, n0, x / 10**0.5), "odd integers"),
        ((r, h, n0, x[:, :3]), r"give it as \[6, 4\]"),
        ((r, h, x), r"must be \(r, h, n0, x\)"),
    ]:
        with pytest.raises(UnfoldedError, match=message):
            module(batch)


def test_a_resume_in_mid_epoch_goes_on_with_the_next_batch():
    class Noting(DetectorModule):
        firsts = []

        def training_step(self, batch):
            self.firsts.append(complex(batch.observation.r[0, 0, 0]))
            return super().training_step(batch)

    def fit(steps, path=None):
        trainer = lightning.Trainer(max_steps=steps, limit_val_batches=0, **QUIET)
        trainer.fit(Noting(Denoiser(System(8, 4, 16), 1)), data(steps_per_epoch=4), ckpt_path=path)
        trainer.save_checkpoint("last.ckpt")

    for steps, path in ((11, None), (6, None), (8, "last.ckpt"), (11, "last.ckpt")):
        fit(steps, path)
    assert Noting.firsts[:11] == Noting.firsts[11:] and len(set(Noting.firsts)) == 11


def test_a_network_that_no_table_can_hold_still_trains_with_a_warning():
    class Fixed(Denoiser):
        def __init__(self):
            super().__init__(System(8, 4, 16), 1)

    module = DetectorModule(Fixed())
    with pytest.warns(unfolded.UnfoldedWarning, match="will not load again"):
        lightning.Trainer(max_steps=1, **QUIET).fit(module, loader(recording()))
    assert (module.detector.step != 1).all()


def test_a_torch_file_that_could_run_code_is_refused():
    class Touching:
        def __reduce__(self):
            return Path.touch, (Path("touched"),)

    torch.save({"tables": Touching()}, "t.ckpt")
    for load in (Table.load, DetectorModule.load_from_checkpoint):
        with pytest.raises(UnfoldedError, match="could run code"):
            load("t.ckpt")
    assert not Path("touched").exists()


def test_batches_are_new_in_training_and_fixed_in_validation():
    source = data()
    training, validation = source.train_dataloader(), source.val_dataloader()
    firsts = [next(iter(loader)).x for loader in (training, training, validation, validation)]
    firsts.append(source.batch(Stream.TEST, 0).x)
    equal = [(i, j) for i in range(5) for j in range(i) if torch.equal(firsts[i], firsts[j])]
    assert equal == [(3, 2)]
    seen = source.batch(Stream.TRAIN, 0).observation
    snr_db = 10 * (40 / (seen.n0 * seen.channel.scale**2)).log10()
    assert 12 <= snr_db.min() < 12.5 and 17.5 < snr_db.max() <= 18


def test_what_cannot_be_trained_is_refused(table):
    with pytest.raises(UnfoldedError, match="trainable=True"):
        DetectorModule(unfolded.PSADMM(table))
    module = DetectorModule(Denoiser(System(8, 4, 64), 2))
    with pytest.raises(UnfoldedError, match="The data are for 8x4 16-QAM"):
        module(data().batch(Stream.TRAIN, 0))


def test_each_layers_estimate_is_that_of_the_shorter_table():
    table, seen = random_table(0, 8, 4, 16), data().batch(Stream.TEST, 0).observation
    r, h = seen.r[0, 0].numpy(), seen.channel.h[0].numpy()
    for tolerance in (None, 1e-9):  # The second takes the way of any model.
        layers = unfolded.PSADMM(table, tolerance=tolerance).by_layer(seen)
        assert len(layers) == 5
        for depth, estimate in enumerate(layers, start=1):
            shorter = Table(8, 4, 16, table.rho[:depth], table.alpha[:depth])
            assert_allclose(estimate[0, 0], algorithm_1(shorter, r, h), atol=1e-3)


@pytest.mark.parametrize("model", ["ps_admm", {"name": "adaptive", "guard": False}, "oampnet2"])
def test_batches_lower_the_loss_of_every_table_model(model, rows):
    preset = TINY | {"epochs": 1, "starts": 1, "steps_per_epoch": 12, "batch_symbols": 1024}
    losses = []
    for rate in (0, 0.1):
        keys = TINY_RUN | {"preset": preset | {"learning_rate": rate}, "snr_db": [14, 18]}
        table = unfolded.train(**keys, model=model, loss="mse", output_dir=f"o{rate}")
        losses.append(float(rows(f"o{rate}/metrics.csv")[0]["loss"]))
    assert table.training["estimator"]["kind"] == "batch"
    assert losses[1] < 0.995 * losses[0]


def test_the_layers_study_ends_where_the_ber_study_stands():
    keys = {"users": 16, "snr_db": 8, "budget": {"max_bits": 2e4, "min_channels": 16}}
    found = unfolded.evaluate(study="layers", **keys)
    assert [row["layer"] for row in found] == [*range(1, 11), *range(1, 31), None, None]
    last = {row["detector"]: row["bit_errors"] for row in found}
    whole = unfolded.evaluate(detectors=list(last), tuning=TINY, **keys)
    assert last == pytest.approx({row["detector"]: row["bit_errors"] for row in whole}, abs=1)
    assert found[0]["bit_errors"] > last["learned"]


def test_a_checkpoint_of_another_network_is_named_when_the_trainer_loads_it():
    trainer = lightning.Trainer(max_steps=1, **QUIET)
    trainer.fit(DetectorModule(Denoiser(System(8, 4, 16), 1)), loader(recording()))
    trainer.save_checkpoint("a.ckpt")
    other = Denoiser(System(8, 4, 16), 1)
    other.mlp[1] = torch.nn.Sigmoid()
    with pytest.warns(unfolded.UnfoldedWarning, match="does not give the outputs"):
        trainer.test(DetectorModule(other), loader(recording()), "a.ckpt", verbose=False)


def test_training_without_any_finite_gradient_stops():
    def loss(outputs, x):
        return (0 * outputs[-1].abs()).sqrt().mean()

    with pytest.raises(UnfoldedError, match="finite gradient"):
        unfolded.train(**TINY_RUN, model=Denoiser, loss=loss)
    module = DetectorModule(Denoiser(System(8, 4, 16), 1), loss)
    with pytest.raises(UnfoldedError, match="finite gradient"):
        lightning.Trainer(max_epochs=1, **QUIET).fit(module, loader(recording()))


def test_recorded_data_that_break_the_signal_model_are_named():
    r, h, n0, x = recording()
    with pytest.warns(unfolded.UnfoldedWarning, match="conjugated"):
        DetectorModule(Denoiser(System(8, 4, 16), 1))((r, h.conj(), n0, x))


def test_an_open_file_is_refused_with_the_remedy():
    DetectorModule(DETECTORS["ps_admm"]()).table.save("table.json")
    with Path("table.json").open("rb") as file, pytest.raises(UnfoldedError, match="takes a path"):
        DetectorModule.load_from_checkpoint(file)
