"""`unfolded.train` and `unfolded.evaluate`, with Lightning's attachments and other models."""

import dataclasses
from pathlib import Path

import numpy as np
import pytest
import torch
from hydra.utils import get_class
from lightning.pytorch.callbacks import (
    Callback,
    EarlyStopping,
    LearningRateMonitor,
    ModelCheckpoint,
)
from lightning.pytorch.loggers import CSVLogger
from numpy.testing import assert_allclose
from support import QUICK_PRESET, QUICK_TRAINING, TINY, TINY_RUN, gaussian, problem

import unfolded
from unfolded import Table, UnfoldedError, UnfoldedWarning
from unfolded.models.oampnet2 import OAMPNet2
from unfolded.runs import conf_files
from unfolded.runs.preset import FULL_SCHEDULE

BUDGET = {"max_bits": 2e4, "min_channels": 16}
pytestmark = pytest.mark.usefixtures("shortcuts")


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_python_equals_the_commands_and_writes_nothing(cli, rows):
    table = unfolded.train(**TINY_RUN)
    results = unfolded.evaluate(
        table, detectors=["learned", "mmse"], snr_db=[12, 14], budget=BUDGET
    )
    assert not list(Path().iterdir())
    cli("train", *QUICK_TRAINING, "output_dir=o")
    budget = [f"budget.{key}={value}" for key, value in BUDGET.items()]
    cli(
        "evaluate", "table=o", "detectors=[learned,mmse]", "snr_db=[12,14]", *budget, "output_dir=o"
    )
    assert Table.load("o") == table
    assert rows("o/results.csv") == [
        {key: "" if value is None else str(value) for key, value in row.items()} for row in results
    ]


def test_a_channel_is_a_name_a_path_or_an_array():
    np.save("h.npy", h := gaussian(np.random.default_rng(0), 20, 6, 2))

    def ber(channel, **keys):
        return unfolded.evaluate(channel=channel, detectors="zf", snr_db=8, budget=BUDGET, **keys)[
            0
        ]["ber"]

    assert (
        ber(h)
        == ber(torch.tensor(h))
        == ber("h.npy")
        == ber(Path("h.npy"))
        == ber({"path": "h.npy"})
    )
    sizes = {"antennas": 6, "users": 2}
    strong = ber({"name": "kronecker", "correlation": 0.95}, **sizes)
    assert (
        strong
        == ber("kronecker", **sizes, **{"channel.correlation": 0.95})
        > 2 * ber("rayleigh", **sizes)
    )
    for keys, message in (
        ({"antenas": 4}, "Did you mean antennas"),
        ({"channel": "umii"}, "Did you mean umi"),
    ):
        with pytest.raises(UnfoldedError, match=message):
            unfolded.train(**keys)


def test_every_yaml_default_is_its_dataclasss():
    sizes = {"starts": 4, "batch_symbols": 4096, "validation_symbols": 524288}  # As --help says.
    nodes = [
        conf_files.read(conf_files.CONF / "evaluate.yaml")["budget"],
        conf_files.option("preset", "default") | FULL_SCHEDULE | sizes,
    ]
    nodes += [conf_files.option("loss", name) for name in ("layers", "cross_entropy")]
    for group in ("channel", "estimator", "study"):
        nodes += [
            (file := conf_files.option(group, name)).get(group, file)
            for name in conf_files.options(group)
        ]
    for node in nodes:
        fields = dataclasses.fields(get_class(node.pop("_target_")))
        defaults = {
            f.name: "???" if f.default is dataclasses.MISSING else f.default for f in fields
        }
        assert node == {
            name: list(v) if isinstance(v, tuple) else v for name, v in defaults.items()
        }


def test_a_logger_and_callbacks_from_python(rows):
    stopping = EarlyStopping("validation_ber", min_delta=1, patience=2)
    best = ModelCheckpoint("best", monitor="validation_ber", save_top_k=2)
    attached = {"logger": CSVLogger("logs"), "callbacks": [stopping, best, LearningRateMonitor()]}
    unfolded.train(
        **TINY_RUN | {"preset": TINY | {"epochs": 9}}, **attached, trainer={"log_every_n_steps": 1}
    )
    logged = rows("logs/lightning_logs/version_0/metrics.csv")
    bers, rates = (
        [float(row[key]) for row in logged if row[key]] for key in ("validation_ber", "lr-Adam")
    )
    assert len(bers) == 3 == stopping.stopped_epoch + 1
    assert float(best.best_model_score) == pytest.approx(min(bers))
    assert Table.load(best.best_model_path).layers == 3
    expected = [0.06 * min(1, (k + 1) / 10) * (1 + np.cos(np.pi * k / 36)) / 2 for k in range(12)]
    assert_allclose(rates, expected, rtol=1e-6)


def test_a_logger_and_callbacks_from_the_config(cli):
    events = pytest.importorskip("tensorboard.backend.event_processing.event_accumulator")
    cli(
        "train",
        *QUICK_TRAINING,
        "logger=tensorboard",
        "callbacks=[early_stopping,checkpoint]",
        "output_dir=o",
    )
    log = events.EventAccumulator("o/logs/version_0").Reload()
    assert [event.step for event in log.Scalars("validation_ber")] == [3, 7, 11]
    assert {"loss", "best_ber", "snr_db"} <= set(log.Tags()["scalars"])
    assert len(list(Path("o/logs").rglob("*.ckpt"))) == 1
    assert [path.name for path in Path().iterdir()] == ["o"]


@pytest.mark.parametrize("model", ["ps_admm", "adaptive", "oampnet2"])
@pytest.mark.parametrize(("estimator", "precision"), [("smoothed", 64), ("backprop", 32)])
def test_every_model_trains_with_each_estimator(model, estimator, precision):
    keys = TINY_RUN | {"model": model, "estimator": estimator, "snr_db": [14, 18]}
    keys["preset"] = TINY | {"epochs": 1, "starts": 1}
    unfolded.train(**keys, trainer={"precision": precision}, callbacks=[spy := Spy()])
    assert spy.dtypes == {torch.complex128 if precision == 64 else torch.complex64}
    assert spy.moved > 1e-3


class Spy(Callback):
    def on_train_start(self, trainer, module):
        self.start, self.dtypes = module.candidates.detach().clone(), set()

    def on_train_batch_end(self, trainer, module, outputs, step, index):
        self.dtypes.add(step.batch.signal.dtype)
        self.moved = (module.candidates - self.start).abs().max()


def test_a_mixture_makes_a_table_for_any_system(cli):
    Path("mine.yaml").write_text(
        "- {users: 2, qam: 64, channel: {name: kronecker, correlation: 0.8}}\n"
        "- {antennas: 6, users: [2, 4], qam: [4, 16], branches: 4, weight: 2}\n",
        "utf-8",
    )
    printed = cli(
        "train",
        "model=adaptive",
        "mixture=mine.yaml",
        "antennas=8",
        "layers=3",
        *QUICK_PRESET,
        "output_dir=o",
    )
    table = Table.load("o")
    assert (table.name, table.antennas, table.users, table.qam) == ("mine", None, None, None)
    assert [part["qam"] for part in table.training["mixture"]] == [64, "4/16", "4/16"]
    assert "6x2/4 4/16-QAM, rayleigh, 4 branches" in printed
    (row,) = unfolded.evaluate(
        "o", antennas=32, users=3, detectors="learned", snr_db=12, budget=BUDGET
    )
    assert row["ber"] < 1e-3


def test_oampnet2_follows_its_papers_equations():
    rng, levels = np.random.default_rng(0), np.array([-3, -1, 1, 3])
    values = {name: rng.uniform(0.8, 1.2, 3) for name in ("gamma", "theta", "phi")} | {
        "xi": [0.1, -0.1, 0]
    }
    (r,), (h,), _ = problem(0, 6, 4, 16, n0=0.2, count=1)
    x, eye = np.zeros(4), np.eye(4)
    for gamma, theta, phi, xi in zip(*values.values(), strict=True):
        scale = np.mean(abs(h) ** 2)
        v = max((np.linalg.norm(r - h @ x) ** 2 - 6 * 0.2) / (24 * scale), 1e-4)
        w = v * h.conj().T @ np.linalg.inv(v * h @ h.conj().T + 0.2 * np.eye(6))
        w *= 4 / np.trace(w @ h)
        t = x + gamma * w @ (r - h @ x)
        tau = (
            v * np.linalg.norm(eye - theta * w @ h) ** 2 + theta**2 * 0.2 * np.linalg.norm(w) ** 2
        ) / 4
        weights = np.exp(-((np.stack([t.real, t.imag])[..., None] - levels) ** 2) / tau)
        x = phi * ([1, 1j] @ (weights @ levels / weights.sum(-1)) - xi * t)
    detector = OAMPNet2().detector(Table(qam=16, model="oampnet2", parameters=values))
    assert_allclose(detector(r, h, 0.2), t, atol=1e-9)


def test_a_table_never_imports_its_model():
    Path("sneaky.py").write_text("raise SystemExit('imported')", "utf-8")
    Table(model="sneaky", parameters={"step": [1.0]}).save("t.json")
    with pytest.raises(UnfoldedError, match=r"no model named sneaky.*import its class"):
        unfolded.evaluate("t.json")


def test_users_that_cannot_be_separated_are_said_to_be_so(capsys):
    rng = np.random.default_rng(0)
    with pytest.warns(UnfoldedWarning, match="cannot be separated.*rank 1 for 4 users"):
        unfolded.train(**TINY_RUN, channel=gaussian(rng, 30, 8, 1) @ gaussian(rng, 30, 1, 4))
    printed = capsys.readouterr().out
    assert "cannot be separated" in printed
    assert "better" not in printed


@pytest.mark.full_searches
def test_the_fixed_baseline_has_a_fitted_read_out():
    keys = {"users": 128, "qam": 16, "snr_db": 14, "budget": {"min_channels": 32, "max_bits": 1}}
    (row,) = unfolded.evaluate(detectors="fixed", tuning={"validation_symbols": 8192}, **keys)
    assert row["mutual_information"] > 0.615  # The default read-out gives 0.58.


@pytest.mark.parametrize(
    ("keys", "unfinished", "expected"),
    [
        ({"antennas": 8}, False, (40, 0.09)),
        ({"antennas": 7}, False, (100, 0.06)),
        ({"antennas": 8, "preset.steps_per_epoch": 7}, False, (7, 0.06)),
        ({"antennas": 8}, True, (100, 0.06)),
    ],
)
def test_light_loads_train_briskly_unless_told_otherwise(tmp_path, keys, unfinished, expected):
    if unfinished:
        (tmp_path / "unfinished-config.yaml").write_text(
            "preset: {steps_per_epoch: 100, learning_rate: 0.06}", "utf-8"
        )
    preset = {"epochs": 1, "starts": 1, "batch_symbols": 32, "validation_symbols": 256}
    keys = TINY_RUN | {"users": 2, "preset": preset} | keys
    used = unfolded.train(**keys, output_dir=tmp_path).training["preset"]
    assert (used["steps_per_epoch"], used["learning_rate"]) == expected
