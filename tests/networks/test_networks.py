"""Networks: training, their tables, and all that takes a table."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays
from lightning.pytorch import Callback
from numpy.testing import assert_allclose, assert_array_equal
from support import QUICK_BUDGET, QUICK_PRESET, TINY, gaussian, problem
from toys import Denoiser, Symbols

import unfolded
from unfolded import QAM, System, Table, UnfoldedError
from unfolded.export import export, quantize
from unfolded.link.simulation import Link
from unfolded.link.streams import Stream
from unfolded.models import outputs
from unfolded.networks.model import NetworkModel
from unfolded.training import losses
from unfolded.training.loop.checkpoint import JsonCheckpointIO

SYSTEM = System(8, 4, 16)
RUN = {"antennas": 8, "users": 4, "layers": 2, "preset": TINY, "snr_db": [14, 18]}
BUDGET = {"max_bits": 2e4, "min_channels": 16}
pytestmark = pytest.mark.usefixtures("shortcuts")


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def table_of(network):
    return NetworkModel.of(network).table_of(network)


def observation(count=5, vectors=3, snr_db=14.0):
    link = Link(SYSTEM)
    rng = link.rng(Stream.TEST, "test")
    return link.send(link.sample(Stream.TEST, count, rng), vectors, rng).observe(snr_db)


class Recorder(Callback):
    """Keeps each step's observation, and the weights after the last."""

    def on_train_start(self, trainer, module):
        self.seen, self.sent = [], []
        module.candidates[0].register_forward_pre_hook(
            lambda own, given: self.seen.extend(given[:1] if own.training else ())
        )

    def on_train_batch_end(self, trainer, module, outputs, step, index):
        self.sent.append(step.batch.x)
        self.weights = module.candidates[0].state_dict()


@pytest.mark.parametrize(
    ("optimizer", "plain"),
    [
        ({"name": "adam"}, torch.optim.Adam),
        ({"name": "adamw", "weight_decay": 2}, lambda p: torch.optim.AdamW(p, weight_decay=2)),
        ({"name": "sgd"}, lambda p: torch.optim.SGD(p, momentum=0.9)),
        ({"_target_": torch.optim.RMSprop}, torch.optim.RMSprop),
    ],
)
def test_training_is_a_plain_torch_loop(optimizer, plain):
    torch.manual_seed(0)
    network, spy = Denoiser(SYSTEM, 2), Recorder()
    optimizer = optimizer | {"lr": 0.02, "warmup_steps": 3, "clip_norm": 0.05}
    unfolded.train(**RUN, model=network, loss="layers", optimizer=optimizer, callbacks=[spy])

    stepper = plain(list(network.parameters()))
    for k, (seen, x) in enumerate(zip(spy.seen, spy.sent, strict=True)):
        assert seen.sent is None
        first, second = ((t - x).abs().square().mean() for t in network(seen, QAM(16)))
        stepper.zero_grad()
        ((np.log(2) * first + np.log(3) * second) / np.log(6)).backward()
        assert torch.nn.utils.clip_grad_norm_(network.parameters(), 0.05) > 0.05
        stepper.param_groups[0]["lr"] = (
            0.02 * min(1, (k + 1) / 3) * (1 + np.cos(np.pi * k / 12)) / 2
        )
        stepper.step()
    assert len(spy.seen) == 12
    for name, weight in network.state_dict().items():
        assert_allclose(spy.weights[name], weight, atol=2e-4)


def test_a_loss_of_ones_own_is_what_trains():
    def doubled(estimates, x):
        return (estimates[-1] - 2 * x).abs().square().mean()

    spy = Recorder()
    preset = TINY | {"epochs": 1, "steps_per_epoch": 60, "learning_rate": 0.05}
    keys = RUN | {"preset": preset, "loss": doubled, "optimizer": torch.optim.Adam}
    table = unfolded.train(**keys, model=Denoiser, callbacks=[spy])
    (network := Denoiser(SYSTEM, 2)).load_state_dict(spy.weights)
    seen = observation(50)
    gain = network(seen, QAM(16))[-1].abs().mean() / seen.sent.abs().mean()
    assert 1.7 < gain < 2.2
    assert table.training["loss"]["_target_"].endswith("doubled")
    assert table.training["optimizer"]["_target_"] == "torch.optim.adam.Adam"


def test_the_losses_follow_their_definitions():
    qam, rng = QAM(16), torch.Generator().manual_seed(0)
    x = qam.draw((3, 2, 4), rng)
    x[0, :, 1] = 0  # An idle user.
    layers = [x + torch.randn(x.shape, dtype=x.dtype, generator=rng) for _ in range(3)]
    active, levels = x != 0, torch.tensor([-3.0, -1, 1, 3])
    errors = [float((t - x)[active].abs().square().mean()) for t in layers]
    assert float(losses.MSE()(layers, x, qam)) == pytest.approx(float(errors[2]))
    for weights, expected in (("equal", [1, 1, 1]), ("linear", [1, 2, 3])):
        found = losses.Layers(weights)(layers, x, qam)
        assert float(found) == pytest.approx(np.average(errors, weights=expected))
    points = torch.complex(*torch.meshgrid(levels, levels, indexing="ij")).flatten()
    nats = [
        (abs(t - s) ** 2 / 0.7 + (-(abs(t - points) ** 2) / 0.7).logsumexp(0)).item()
        for t, s in zip(layers[2][active], x[active], strict=True)
    ]
    assert float(losses.CrossEntropy(variance=0.7)(layers, x, qam)) == pytest.approx(
        np.mean(nats), 1e-5
    )


@pytest.mark.parametrize("order", [4, 16, 64])
def test_logits_of_levels_and_of_symbols_mean_what_a_gaussian_does(order):
    qam, rng = QAM(order), torch.Generator().manual_seed(order)
    x = qam.draw((2, 3, 4), rng)
    t = x + 0.8 * torch.randn(x.shape, dtype=x.dtype, generator=rng)
    labels = [[int(bit) for bit in f"{n:0{2 * qam.planes}b}"] for n in range(order)]
    by_symbol = -(t[..., None] - qam.modulate(torch.tensor(labels))).abs().square() / 3
    by_level = -(torch.view_as_real(t)[..., None] - qam.levels(t)).square() / 3
    mean, _ = qam.posterior(torch.view_as_real(t), torch.tensor(1.5))
    for logits in (by_symbol, by_level):
        assert_allclose(outputs.llr(logits, qam), qam.llr(t, torch.tensor(3.0)), atol=1e-4)
        assert_array_equal(outputs.estimate(logits, qam), qam.slice(t))
        assert_allclose(torch.view_as_real(outputs.mean(logits, qam)), mean, atol=1e-4)
        expected = (t - x).abs().square() / 3 + by_symbol.logsumexp(-1)
        assert_allclose(outputs.surprise(logits, x, qam), expected, atol=1e-4)


@pytest.mark.parametrize("suffix", ["json", "npz", "mat"])
def test_a_table_gives_back_the_network_with_its_arguments(suffix):
    network = Denoiser(SYSTEM, 2, hidden=5, dropout=0.5).eval()
    export(table_of(network), f"t.{suffix}")
    table = Table.load(f"t.{suffix}")
    assert table == table_of(network)
    assert (table.layers, table.arguments) == (2, {"hidden": 5, "dropout": 0.5})
    seen = observation()
    assert_array_equal(unfolded.detector(table).estimate(seen), network(seen, QAM(16))[-1].detach())


@given(
    st.dictionaries(
        st.text("ab._é", min_size=1, max_size=70),
        arrays.arrays(
            st.sampled_from(["bool", "int64", "float16", "float32", "float64", "complex64"]),
            arrays.array_shapes(min_dims=0, max_dims=4, min_side=0, max_side=3),
            elements={"allow_nan": False},
        ),
        min_size=1,
        max_size=4,
    ),
    st.sampled_from(["json", "npz", "mat"]),
)
def test_weights_of_any_shape_and_type_come_back(weights, suffix):
    table = Table(8, 4, 16, model="any", depth=1, weights=weights)
    export(table, f"t.{suffix}", overwrite=True)
    loaded = Table.load(f"t.{suffix}").weights
    assert list(loaded) == list(weights)
    for name, array in weights.items():
        assert_array_equal(loaded[name], array, strict=True)


@pytest.mark.parametrize("suffix", ["json", "npz", "ckpt"])
def test_a_network_may_be_larger_than_other_tables(suffix, monkeypatch):
    for module in ("unfolded.tables.reading", "unfolded.tables.reading.arrays"):
        monkeypatch.setattr(f"{module}.MAX_BYTES", 10_000)
    table = table_of(Denoiser(SYSTEM, 1, hidden=5000))
    if suffix == "ckpt":
        state = {"moment": torch.randn(5000, 2), "empty": torch.zeros(0, 3)}
        JsonCheckpointIO().save_checkpoint({"tables": [table.to_dict()], **state}, "t.ckpt")
        for name, tensor in JsonCheckpointIO().load_checkpoint("t.ckpt").items():
            assert torch.equal(tensor, state[name])
    else:
        table.save(f"t.{suffix}")
    assert Table.load(f"t.{suffix}") == table
    Path(f"cut.{suffix}").write_bytes(Path(f"t.{suffix}").read_bytes()[:50_000])
    with pytest.raises(UnfoldedError, match=r"damaged|Not a readable"):
        Table.load(f"cut.{suffix}")


def test_what_cannot_hold_a_network_refuses_it():
    table = table_of(Denoiser(SYSTEM, 2))
    for name in ("t.csv", "t.h", "t.tex", "t.md"):
        with pytest.raises(UnfoldedError, match=r"cannot hold\. Export it as json, npz or mat"):
            export(table, name)
    with pytest.raises(UnfoldedError, match="alone"):
        export([table, unfolded.pretrained()], "t.npz")
    with pytest.raises(UnfoldedError, match="no fixed-point form"):
        quantize(table, 8)
    assert not list(Path().iterdir())
    export([table, unfolded.pretrained()], "both.json")
    assert Table.load("both.json", model="denoiser") == table


def test_a_damaged_or_foreign_table_is_refused():
    table = table_of(Denoiser(SYSTEM, 2))
    document = table.to_dict()
    for change, message in (
        ({"dtype": "object"}, "its dtype"),
        ({"shape": [7]}, "its shape"),
        ({"data": "!"}, "damaged"),
    ):
        weights = document["weights"] | {"step": document["weights"]["step"] | change}
        Path("t.json").write_text(json.dumps(document | {"weights": weights}), "utf-8")
        with pytest.raises(UnfoldedError, match=message):
            Table.load("t.json")
    for other, message in (
        (replace(table, arguments={"hidden": 3}), r"\[8, 1\] in the table, and \[3, 1\]"),
        (replace(table, arguments={"hiden": 8}), "Did you mean hidden"),
        (replace(table, model="nobody"), "import its class first"),
    ):
        with pytest.raises(UnfoldedError, match=message):
            unfolded.detector(other)


def test_the_detector_takes_any_batch_and_precision(monkeypatch):
    detector = unfolded.detector(table_of(Symbols(SYSTEM, 1)))
    rng = np.random.default_rng(0)
    r, h = 5 * gaussian(rng, 2, 3, 8, 7), gaussian(rng, 2, 3, 8, 4)
    h[0, 0, :, 2] = 0
    whole = detector.llr(r, h, 0.5)
    assert (whole.shape, whole.dtype) == ((2, 3, 4, 7, 4), np.float64)
    assert not whole[0, 0, 2].any() and not detector(r, h, 0.5)[0, 0, 2].any()
    for symbols in (4, 12, 60):
        monkeypatch.setattr(Symbols, "symbols_at_once", symbols)
        assert_allclose(detector.llr(r, h, 0.5), whole, atol=1e-3)
    with pytest.raises(UnfoldedError, match="the table is for 8x4 16-QAM"):
        detector(r, h[..., :3])


def test_a_network_runs_in_sionnas_block_and_trains_there():
    blocks = pytest.importorskip("unfolded.sionna")
    table = table_of(Symbols(SYSTEM, 1))
    r, h, _ = (torch.tensor(a, dtype=torch.complex64) for a in problem(0, 8, 4, 16))
    inputs = r / 10**0.5, h, 0.05 * torch.eye(8)
    expected = unfolded.detector(table).llr(r, h, 0.5)
    assert_allclose(blocks.Detector(table)(*inputs), expected, atol=1e-3)
    block = blocks.Detector(table, trainable=True)
    block(*inputs).square().mean().backward()
    torch.optim.SGD(block.parameters(), 1e-4).step()
    assert block.table != table


@pytest.mark.full_searches
def test_the_llrs_of_estimates_are_fitted():
    table = unfolded.train(**RUN, model=Denoiser)
    keys = {"detectors": "learned", "snr_db": 14, "budget": BUDGET}
    fitted, plain = (
        unfolded.evaluate(t, **keys)[0] for t in (table, replace(table, parameters={}))
    )
    assert fitted["ber"] == plain["ber"]
    assert fitted["mutual_information"] > plain["mutual_information"] + 0.002


class Interrupt(Callback):
    def on_train_epoch_start(self, trainer, module):
        if trainer.current_epoch == 2:
            raise KeyboardInterrupt


def test_a_resumed_race_with_dropout_ends_as_an_unbroken_one():
    model = {"_target_": Denoiser, "dropout": 0.3}
    keys = RUN | {
        "model": model,
        "preset": TINY | {"starts": 2, "epochs": 4, "learning_rate": 0.01},
    }
    with pytest.raises(KeyboardInterrupt):
        unfolded.train(**keys, output_dir="o", callbacks=[Interrupt()])
    assert Table.load("o/last.ckpt").arguments["dropout"] == 0.3
    before = torch.get_rng_state()
    assert unfolded.train(**keys, output_dir="o") == unfolded.train(**keys) == Table.load("o")
    assert torch.equal(before, torch.get_rng_state())


def test_the_commands_train_evaluate_and_export_a_network(cli, rows):
    np.save("h.npy", gaussian(np.random.default_rng(0), 60, 8, 4))
    own = ["model._target_=toys.Denoiser", "channel.path=h.npy"]
    options = ["+model.hidden=3", "loss.weights=equal", "optimizer.lr=0.01", "logger=csv"]
    cli("train", *own, *options, "layers=2", *QUICK_PRESET, "output_dir=o")
    table = Table.load("o")
    assert (table.arguments["hidden"], table.training["loss"]["weights"]) == (3, "equal")
    assert {"loss", "validation_ber"} <= rows("o/logs/version_0/metrics.csv")[0].keys()
    for study, folder in (("layers", "l"), ("ber", "b")):
        more = [f"study={study}", "snr_db=14", "detectors=learned", f"output_dir={folder}"]
        cli("evaluate", *own, "table=o", *more, *QUICK_BUDGET)
    first, last = rows("l/results.csv")
    assert first["bit_errors"] != last["bit_errors"] == rows("b/results.csv")[0]["bit_errors"]
    cli("export", "table=o", "output=t.mat")
    assert Table.load("t.mat") == table


def test_a_subclass_without_a_name_comes_back_as_itself():
    class Negated(Denoiser):
        def forward(self, observation, qam):
            return [-x for x in super().forward(observation, qam)]

    network, seen = Negated(SYSTEM, 2), observation()
    table_of(network).save("t.npz")
    found = unfolded.detector(Table.load("t.npz")).estimate(seen)
    assert_array_equal(found, network(seen, QAM(16))[-1].detach())


class Bare(Denoiser):
    def forward(self, observation, qam):
        return super().forward(observation, qam)[-1]


class Sliced(Denoiser):
    def forward(self, observation, qam):
        return [qam.slice(x).detach() for x in super().forward(observation, qam)]


class Nameless(unfolded.Network):
    def forward(self, observation, qam):
        return [observation.matched]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"model": Bare}, "Bare.forward returned no list"),
        ({"model": Sliced}, "no gradient"),
        ({"model": Nameless}, "has no name"),
        ({"model": torch.nn.Linear}, "unfolded.Network"),
        ({"model": {"_target_": Denoiser, "hidden": torch.tensor(3)}}, "cannot hold the argument"),
        ({"model": Denoiser(System(6, 4, 16), 2)}, "antennas=6, not 8"),
        ({"init": table_of(Denoiser(SYSTEM, 3))}, "Pass layers=3"),
        (
            {"model": {"_target_": Denoiser, "hidden": 2}, "init": table_of(Denoiser(SYSTEM, 2))},
            "init has hidden=8",
        ),
        ({"estimator": "backprop"}, "Use estimator=batch"),
        ({"qam": [4, 16]}, "one QAM order"),
        ({"mixture": [{"users": 2}, {"users": 3}]}, "one system"),
        ({"loss": torch.nn.MSELoss()}, "loss=mse"),
        ({"loss": lambda estimates, x: estimates[-1]}, "one real number"),
        ({"optimizer": {"nesterov": True}}, "optimizer cannot be built"),
        ({"optimizer": {"schedule": "steps"}}, "cosine, linear, constant"),
    ],
)
def test_refusals(keys, message):
    with pytest.raises(UnfoldedError, match=message):
        unfolded.train(**RUN | {"model": Denoiser} | keys, output_dir="o")
    assert not Path("o/table.json").exists()
