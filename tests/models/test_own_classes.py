"""A table of a user's own class runs as it was trained, or is refused."""

import sys
import types
from copy import deepcopy
from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from support import TINY, TINY_RUN, problem, random_guarded
from torch import nn
from toys import Denoiser

import unfolded
from unfolded import QAM, System, Table, UnfoldedError, UnfoldedWarning
from unfolded.adaptive.model import Adaptive
from unfolded.detectors.base import LabelledDetector
from unfolded.detectors.linear import ZF
from unfolded.export import export, quantize
from unfolded.models.oampnet2 import OAMPNet2
from unfolded.models.ps_admm.model import PSADMMModel
from unfolded.networks.detnet import DetNet
from unfolded.networks.model import NetworkModel
from unfolded.training.losses import as_loss

SYSTEM = System(8, 4, 16)
RUN = TINY_RUN | {"snr_db": [14, 18], "preset": TINY | {"epochs": 1, "starts": 1}}
BRIEF = {key: RUN[key] for key in ("snr_db", "preset", "tuning")}
POINT = {"detectors": "learned", "snr_db": 16, "budget": {"max_bits": 2e4, "min_channels": 16}}
pytestmark = pytest.mark.usefixtures("shortcuts")


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def table_of(network):
    return NetworkModel.of(network).own_table()


def ber(source, **keys):
    return unfolded.evaluate(source, **POINT | keys)[0]["ber"]


def inputs(users=4):
    return [torch.tensor(a, dtype=torch.complex64) for a in problem(0, 8, users, 16)[:2]]


def network_with(activation):
    class Mine(Denoiser):
        name = "mine"

        def __init__(self, system, layers):
            super().__init__(system, layers)
            self.mlp[1] = activation()

    return Mine


@pytest.mark.parametrize("suffix", ["json", "npz", "mat"])
def test_a_network_that_is_defined_again_is_refused_only_if_it_differs(suffix):
    torch.manual_seed(0)
    export(table_of(network_with(nn.ReLU)(SYSTEM, 2)), f"t.{suffix}")
    network_with(nn.ReLU)
    unfolded.detector(table := Table.load(f"t.{suffix}"))
    network_with(nn.GELU)
    with pytest.raises(UnfoldedError, match="edited or defined again"):
        unfolded.detector(table)
    assert unfolded.detector(replace(table, extra={})).network.layers == 2


@given(st.integers(0, 999), st.sampled_from([System(1, 1, 4), SYSTEM, System(9, 9, 256)]))
def test_rounding_is_no_mismatch(seed, system):
    torch.manual_seed(seed)
    table = table_of(DetNet(system, 3).double())
    single = replace(table, weights={n: w.astype("f4") for n, w in table.weights.items()})
    assert unfolded.models.fingerprint.applies(single)
    unfolded.detector(single)


class Loose(Denoiser):
    name = "loose"

    def __init__(self, system, layers):
        super().__init__(system, layers)
        self.gain = 1 + torch.rand(())

    def forward(self, observation, qam):
        return [self.gain * x for x in super().forward(observation, qam)]


def test_what_a_table_would_lose_is_refused_before_training():
    swapped = DetNet(SYSTEM, 2)
    swapped.w1[0].forward = lambda x: x[..., :1].expand(*x.shape[:-1], 32)
    for model in (swapped, Loose, Loose(SYSTEM, 3)):
        with pytest.raises(UnfoldedError, match="swapped, a changed attribute, or a tensor"):
            unfolded.train(**BRIEF, antennas=8, users=4, model=model, output_dir="o")


def test_a_network_is_evaluated_as_it_is_and_left_as_it_is():
    class Odd(Denoiser):
        def __init__(self, system, layers, activation=None):
            super().__init__(system, layers)

    good = Odd(SYSTEM, 1, activation=nn.Tanh())
    good.mlp = nn.Sequential(nn.Linear(1, 1, bias=False), nn.Threshold(1e9, 0))
    (bad := deepcopy(good)).mlp[1] = nn.Threshold(1e9, 9)
    rows = unfolded.evaluate([good, bad], **POINT | {"detectors": ["learned", "mmse"]})
    assert rows[0]["ber"] < 1.5 * rows[2]["ber"] < 0.1 * rows[1]["ber"]
    assert ber(good) == ber(None, model=good) == rows[0]["ber"]
    assert good.training and good.step.requires_grad


def test_frozen_parameters_stay_as_they_are():
    network = Denoiser(SYSTEM, 2)
    network.mlp.requires_grad_(False)
    network.step.data.fill_(0.8)
    keys = BRIEF | {"preset": TINY | {"learning_rate": 0.02}}
    weights, before = unfolded.train(**keys, model=network).weights, table_of(network).weights
    assert [name for name in before if (weights[name] != before[name]).any()] == ["step"]


VARIANT = """
from unfolded.models.ps_admm.model import PSADMMModel
class Variant(PSADMMModel):
    def run(self, observation, values, qam):
        return {} * super().run(observation, values, qam)
"""


def variant(module, factor, monkeypatch):
    monkeypatch.setitem(sys.modules, module, own := types.ModuleType(module))
    exec(VARIANT.format(factor), vars(own))
    return own.Variant


def test_two_modules_may_each_have_a_class_of_one_name(monkeypatch):
    table = unfolded.train(**RUN, model=variant("first", 1, monkeypatch)())
    export(table, "t.csv")
    before, _ = ber(table), variant("second", -1, monkeypatch)
    assert ber("t.csv") == before < 0.1
    edited = variant("first", 0.9, monkeypatch)
    with pytest.raises(UnfoldedError, match=r"first\.Variant does not give"):
        ber("t.csv")
    assert edited().detector(quantize(table, 6)).table.layers == 3  # Its numbers have changed.


class Scaled(OAMPNet2):
    name = "scaled_by"

    def __init__(self, factor=1.0):
        self.factor = factor

    def run(self, observation, values, qam):
        return self.factor * super().run(observation, values, qam)


def test_other_arguments_get_a_warning_and_fine_tuning_keeps_the_check(monkeypatch):
    table = unfolded.train(**RUN, model=Scaled(0.9))
    with pytest.warns(UnfoldedWarning, match="does not give the outputs"):
        Scaled(0.5).detector(table)
    detector = unfolded.detector(table, trainable=True)
    detector(*inputs(), 0.5).abs().sum().backward()
    torch.optim.Adam(detector.parameters(), 0.1).step()
    tuned = detector.table
    assert tuned != table and unfolded.detector(tuned).table == tuned
    monkeypatch.setattr(Scaled, "run", OAMPNet2.run)
    with pytest.raises(UnfoldedError, match="does not give the outputs"):
        unfolded.detector(tuned)


@pytest.mark.parametrize("base", [PSADMMModel, Scaled])
def test_a_subclass_with_an_argument_that_only_trains_otherwise_loads_again(base):
    class Patient(base):
        def __init__(self, patient):
            super().__init__()
            self.patient = patient

        def settles_early(self, system):
            return not self.patient

    unfolded.train(**RUN, model=Patient(True)).save("t.json")
    assert ber("t.json") < 0.1


def test_such_a_table_of_release_0_4_loads_too(table):
    assert unfolded.detector(replace(table, extra={"arguments": {"patient": True}})).table.layers


def test_the_bit_true_form_refuses_a_changed_iteration_and_runs_a_renamed_one():
    class Negated(Adaptive):
        def run(self, observation, values, qam):
            return -super().run(observation, values, qam)

    class Renamed(Adaptive):
        name = "renamed"

    keys = {"antennas": 8, "users": 4, "detectors": "learned_w12"}
    with pytest.raises(UnfoldedError, match="Negated detects in its own way"):
        ber(None, model=Negated(), **keys)
    table = random_guarded(0, qam=16)
    assert ber(replace(table, model="renamed"), **keys) == ber(table, **keys)


@pytest.mark.parametrize(("base", "name"), [(OAMPNet2, "plain"), (PSADMMModel, "fixed")])
def test_a_models_own_fixed_form_is_evaluated(base, name):
    class Mine(base):
        fixed_forms = (name,)

        def fixed_form(self, name, link, layers, tune):
            return LabelledDetector(ZF(link.order), "my fixed form", {})

    keys = POINT | {"antennas": 8, "users": 4, "detectors": [name, "zf"]}
    mine, zf = unfolded.evaluate(model=Mine(), **keys)
    assert (mine["label"], mine["ber"]) == ("my fixed form", zf["ber"])


def test_a_named_adaptive_model_trains_without_layers():
    class Bare(Adaptive):
        name = "bare"

    unfolded.train(**RUN | {"layers": 0}, paths=4, model=Bare()).save("t.json")
    assert ber("t.json", paths=4) < 0.05


def test_a_detector_keeps_the_options_of_the_model_that_it_is_given(table):
    shipped, model = unfolded.pretrained(8, 4, model="adaptive"), Adaptive(2, paths=8)
    detector = unfolded.AdaptivePSADMM(shipped, model=model.with_pooling(False))
    assert (detector.branches, detector.paths, detector.pool_priors) == (2, 8, False)
    assert unfolded.AdaptivePSADMM(shipped, paths=0, model=model).paths == 0
    assert unfolded.PSADMM(table, model=PSADMMModel(tolerance=0.1)).tolerance == 0.1


def test_a_loss_gets_qam_if_it_names_it_or_needs_a_third_argument():
    class Module(nn.Module):
        def forward(self, outputs, x, qam=None):
            return x * qam.order

    def weighted(outputs, x, weight=16):
        return x * weight

    functions = [Module(), weighted, lambda o, x, qam=None: x * qam.order]
    functions += [lambda o, x, *, qam: x * qam.order, lambda o, x, points: x * points.order]
    assert [as_loss(f)([], torch.ones(()), QAM(16)) for f in functions] == [16] * 5


def test_a_network_can_learn_its_rounds(monkeypatch):
    pytest.importorskip("sionna")
    monkeypatch.setattr("unfolded.estimation.training.DROPS", 1)
    monkeypatch.setattr("unfolded.link.tr38901.POOL_DROPS", 2)
    preset = {"epochs": 0, "steps_per_epoch": 1, "validation_symbols": 64}
    start = table_of(Denoiser(System(4, 2, 16), 1))
    table = unfolded.train(model=Denoiser, init=start, rounds=1, channel="umi", preset=preset)
    assert len(table.extra["rounds"]["bias"]) == 2 and unfolded.detector(table).table == table


def test_init_fills_the_sizes_that_are_null(table):
    table.save("t.json")
    trained = unfolded.train(**BRIEF, init="t.json")
    assert (trained.system, trained.layers) == (table.system, table.layers)
    assert unfolded.train(**BRIEF, init=table, users=2, layers=2).system == System(12, 2, 16)


class Pooling(Denoiser):
    """Its estimates depend on how many users it sees."""

    name, any_users, seen = "pooling", True, set()

    def forward(self, observation, qam):
        self.seen.add(users := observation.channel.h.shape[2])
        return [x * (1 + 0.01 * users) for x in super().forward(observation, qam)]


def test_a_network_for_any_users_trains_on_several_counts_and_runs_on_others():
    unfolded.train(**RUN | {"users": [2, 4]}, model=Pooling).save("t.json")
    assert Pooling.seen == {2, 4} and Table.load("t.json").users == 4
    assert ber("t.json", users=3) < ber("t.json", users=6) < 0.2
    detector, (r, h) = unfolded.detector(Table.load("t.json")), inputs(5)
    h[0, :, 1] = h[2, :, :3] = 0
    whole = detector(r, h, 0.5)
    for i in range(4):
        active = h[i].any(0)
        assert_allclose(whole[i, active], detector(r[i], h[i][:, active], 0.5), atol=1e-4)
    with pytest.raises(UnfoldedError, match="the table is for 8x4"):
        detector(r[:, :7], h[:, :7])


def test_a_trainable_network_fine_tunes_inside_a_larger_model():
    detector = unfolded.detector(start := table_of(Denoiser(SYSTEM, 1)), trainable=True)
    larger, (r, h) = nn.ModuleList([detector, nn.Linear(4, 1)]), inputs()
    larger[1](detector.llr(r, h, 0.5)).sum().backward()
    torch.optim.SGD(larger.parameters(), 1e-4).step()
    assert detector.table != start
    assert torch.equal(unfolded.detector(detector.table)(r, h, 0.5), detector(r, h, 0.5))


@pytest.mark.parametrize("change", ["activation", "attribute", "dropout"])
def test_a_change_that_the_first_outputs_hide_is_refused_before_training(change):
    class Hiding(Denoiser):
        def __init__(self, system, layers):
            super().__init__(system, layers)
            self.gain, self.dropout = 1.0, nn.Dropout(0.0)
            self.weight = nn.Parameter(torch.zeros(()))

        def forward(self, observation, qam):
            return [x * (1 + self.gain * self.weight) for x in super().forward(observation, qam)]

    network = Hiding(SYSTEM, 1)
    if change == "activation":
        network.mlp[1] = nn.Sigmoid()
    network.gain += change == "attribute"
    network.dropout.p += 0.5 * (change == "dropout")
    with pytest.raises(UnfoldedError, match="make such changes in the constructor"):
        unfolded.train(model=network, **BRIEF)


def test_ordinary_constructors_keep_their_arguments():
    class Passing(Denoiser):
        def __init__(self, *args, activation=nn.Tanh, **kwargs):
            super().__init__(*args, **kwargs)

    table = table_of(Passing(SYSTEM, 1, hidden=np.int64(3)))
    assert table.arguments == {"hidden": 3}
    assert unfolded.detector(table).network.mlp[0].out_features == 3


def test_the_class_of_the_training_can_be_given_to_the_detector():
    table = table_of(first := network_with(nn.Tanh)(SYSTEM, 1))
    network_with(nn.Sigmoid)
    assert type(unfolded.detector(table, model=type(first)).network) is type(first)
