"""What a user overrides is what runs, and a `Model` keeps what it declares."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from support import TINY, TINY_RUN, algorithm_1, problem, random_guarded

import unfolded
from unfolded import Parameter, Table, UnfoldedError
from unfolded.adaptive.model import Adaptive
from unfolded.export import export
from unfolded.models.oampnet2 import OAMPNet2
from unfolded.models.ps_admm.model import PSADMMModel

BUDGET = {"max_bits": 2e4, "min_channels": 16}
RUN = TINY_RUN | {"snr_db": [14, 18], "preset": TINY | {"epochs": 1, "starts": 1}}
pytestmark = pytest.mark.usefixtures("shortcuts")


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def inputs():
    return [torch.tensor(a, dtype=torch.complex64) for a in problem(0, 8, 4, 16)[:2]]


def silent(base):
    class Silent(base):
        def run(self, observation, values, qam):
            return 0 * super().run(observation, values, qam)

    return Silent


@pytest.mark.parametrize("base", [PSADMMModel, Adaptive])
def test_an_overridden_run_is_evaluated(base):
    keys = {"users": 16, "detectors": "learned", "snr_db": 8, "budget": BUDGET}
    (row,) = unfolded.evaluate(model=silent(base)(), **keys)
    assert 0.45 < row["ber"] < 0.55
    assert row["mutual_information"] is None  # The base class's LLRs are of other layers.


@pytest.mark.parametrize("named", [False, True])
def test_an_overridden_run_is_trained_and_reloaded(named):
    calls = []

    class Turned(PSADMMModel):
        if named:
            name = "turned"

        def run(self, observation, values, qam):
            calls.append(values["rho"].ndim)
            return 1j * super().run(observation, values, qam)

    unfolded.train(**RUN, model=Turned(), output_dir="o")
    assert 4 in calls  # The estimator's values, which differ by vector.
    table = Table.load("o")
    assert unfolded.evaluate(table, detectors="learned", snr_db=18, budget=BUDGET)[0]["ber"] > 0.3
    with pytest.raises(UnfoldedError, match=r"[Tt]urned"):
        unfolded.PSADMM(table)
    blocks = pytest.importorskip("unfolded.sionna")
    with pytest.raises(UnfoldedError, match="read_out that goes with its run"):
        blocks.Detector(table)(*inputs(), torch.eye(8))
    if not named:
        with pytest.raises(UnfoldedError, match="detects in its own way"):
            export(table, "table.h")
        Path("o/table.json").write_text(
            Path("o/table.json").read_text("utf-8").replace("Turned", "Gone"), "utf-8"
        )
        with pytest.raises(UnfoldedError, match=r"Gone.*Import that class"):
            unfolded.evaluate("o")


def test_an_overridden_read_out_runs_in_sionnas_block():
    class Loud(Adaptive):
        name = "loud"

        def read_out(self, observation, values, qam):
            usual = super().read_out(observation, values, qam)
            return lambda fitted: 3 * usual(fitted)

    blocks = pytest.importorskip("unfolded.sionna")
    usual = random_guarded(0, qam=16)
    loud = Table(qam=16, model="loud", parameters=usual.parameters)
    found, plain = (blocks.Detector(t)(*inputs(), torch.eye(8)) for t in (loud, usual))
    assert_allclose(found, 3 * plain, atol=0.02)


def test_a_helper_that_is_overridden_runs_too(table):
    class Halved(PSADMMModel):
        def prepare(self, channel, values):
            return super().prepare(channel, {**values, "rho": values["rho"] / 2})

    r, h, _ = problem(0, 12, 6, 16, count=1)
    halved = Table(12, 6, 16, table.rho / 2, table.alpha / 2)
    found = Halved().detector(table)(r.astype("c8"), h.astype("c8"))
    assert_allclose(found[0], algorithm_1(halved, r[0], h[0]), atol=1e-3)


def test_a_method_that_is_replaced_on_one_instance_runs_too(table):
    model, (r, h, _) = PSADMMModel(), problem(0, 12, 6, 16)
    model.run = lambda observation, values, qam: 0 * observation.matched
    assert not model.detector(table)(r.astype("c8"), h.astype("c8")).any()
    assert PSADMMModel().has_soft_output and not model.has_soft_output


def test_so_does_one_that_is_assigned_to_a_class_or_hidden_from_its_bases(table):
    class Later(PSADMMModel):
        def __init_subclass__(cls):
            pass

    class Hidden(Later):
        def run(self, observation, values, qam):
            return 0 * observation.matched

    Later.run, (r, h, _) = Hidden.run, problem(0, 12, 6, 16)
    for kind in (Later, Hidden):
        assert not kind().detector(table)(r.astype("c8"), h.astype("c8")).any()


def test_a_subclass_that_only_trains_otherwise_keeps_the_kernel_and_the_format(table):
    class Patient(PSADMMModel):
        def settles_early(self, system):
            return False

    model = Patient()
    assert model.compiled(model.values(table), unfolded.QAM(16)) is not None
    assert model.with_fingerprint(table) == table


def passing_on(base, method):
    """A subclass whose `method` only calls that of its base class."""

    def override(self, *arguments, **keywords):
        return getattr(base, method)(self, *arguments, **keywords)

    return type("Passing", (base,), {method: override})


@pytest.mark.parametrize(
    "method",
    ["table", "with_values", "with_fingerprint", "signed", "verify", "for_table", "refuse_weights"],
)
def test_an_override_that_does_not_detect_keeps_the_kernel_and_the_format(method, table, adaptive):
    for base, stored in ((PSADMMModel, table), (Adaptive, adaptive)):
        model = passing_on(base, method)()
        assert model.compiled(model.values(stored), unfolded.QAM(16)) is not None
        assert model.with_fingerprint(stored) == stored


@pytest.mark.parametrize("method", ["run", "read_out", "infer", "values", "prepare", "last_layer"])
def test_an_override_that_may_detect_loses_the_kernel_and_is_recorded(method, table):
    model = passing_on(PSADMMModel, method)()
    assert model.compiled(model.values(table), unfolded.QAM(16)) is None
    assert model.with_fingerprint(table).extra["subclass"] == "Passing"


def test_the_table_of_a_subclass_that_only_writes_tables_runs_in_a_fresh_process():
    unfolded.train(**RUN, model=passing_on(PSADMMModel, "table")()).save("t.json")
    program = "import unfolded; unfolded.detector(unfolded.Table.load('t.json'))"
    subprocess.run([sys.executable, "-c", program], check=True)


def test_a_classmethod_is_no_override():
    class Helped(OAMPNet2):
        name = "helped"

        @classmethod
        def helper(cls):
            pass

    class Child(Helped):
        pass

    values = {name: parameter.initial(2) for name, parameter in Helped.parameters.items()}
    table = Child().table(values, {"antennas": 8, "users": 4, "qam": 16})
    assert "subclass" not in Child().with_fingerprint(table).extra


def test_a_detectors_own_estimate_is_what_a_call_gives(table):
    class Zeros(unfolded.PSADMM):
        def estimate(self, observation):
            return 0 * observation.matched

    r, h, _ = problem(0, 12, 6, 16)
    assert not Zeros(table)(r.astype("c8"), h.astype("c8")).any()


class Scaled(OAMPNet2):
    name = "scaled"

    def __init__(self, factor=1.0, function=None):
        self.factor = factor

    def _layers(self, observation, values, qam):
        t, variance = super()._layers(observation, values, qam)
        return self.factor * t, variance


def test_a_models_arguments_come_back_with_its_table():
    export(table := unfolded.train(**RUN, model=Scaled(0.9)), "t.csv")
    expected = Scaled(0.9).detector(table)(*inputs(), 0.5)
    assert_allclose(unfolded.detector(Table.load("t.csv"))(*inputs(), 0.5), expected)
    with pytest.raises(UnfoldedError, match="arguments of Scaled that it cannot hold"):
        unfolded.detector(Scaled(function=abs).with_fingerprint(table))


@pytest.mark.parametrize("hold", [lambda m: m, lambda m: [m], lambda m: {"w": m.weight}])
def test_a_module_inside_a_model_is_refused(hold):
    model = Scaled()
    model.mlp = hold(torch.nn.Linear(2, 2))
    with pytest.raises(UnfoldedError, match=r"Scaled.mlp has weights.*unfolded.Network"):
        unfolded.train(**RUN, model=model)
    with pytest.raises(UnfoldedError, match=r"unfolded.Network"):
        model.detector(Table(model="scaled", parameters={"gamma": [1.0]}))


class Wide(unfolded.Model):
    """It takes the entries of its vectors one by one."""

    name = "wide"
    parameters = {
        "pair": Parameter(0.5, low=0, width=2),
        "lone": Parameter(1.0, low=0, width=1),
        "common": Parameter((0.1, 0.0), width=3, per_layer=False, pace=0.1),
    }

    def run(self, observation, values, qam):
        x = observation.channel.solve(observation.matched, observation.n0 / 10)
        for pair, lone in zip(values["pair"], values["lone"], strict=True):
            x = (pair[0] + pair[1]) * lone[0] * x
        return x * (1 + values["common"][0] - values["common"][1] - values["common"][2])


class ByUser(unfolded.Model):
    """It takes its vector as a whole."""

    name, parameters = "by_user", {"gain": Parameter(0.8, low=0, width=4, pace=0.3)}

    def run(self, observation, values, qam):
        x = observation.channel.solve(observation.matched, observation.n0 / 10)
        return x * values["gain"].mean(0)


@pytest.mark.parametrize("estimator", ["smoothed", "backprop", "batch"])
def test_each_entry_of_a_vector_is_learned_and_stored(estimator):
    keys = RUN | {"preset": TINY | {"epochs": 2, "starts": 1, "learning_rate": 0.01}}
    table = unfolded.train(**keys, model=Wide, estimator=estimator, output_dir="o")
    assert table.training["estimator"]["kind"] == estimator
    for suffix in ("csv", "npz", "mat"):
        export(table, f"t.{suffix}")
        values = Wide().values(Table.load(f"t.{suffix}"))
        assert [list(v.shape) for v in values.values()] == [[3, 2], [3, 1], [3]]
        assert_allclose(values["common"], [0.1, 0.05, 0], atol=0.02)


def test_a_vector_that_is_used_as_a_whole_keeps_its_shape_in_training():
    table = unfolded.train(**RUN | {"preset": TINY | {"starts": 1}}, model=ByUser)
    assert table.training["estimator"]["kind"] == "batch"
    assert (table.parameters["gain"] > 0.81).all() and np.ptp(table.parameters["gain"]) > 0
    with pytest.raises(UnfoldedError, match="Use estimator=batch"):
        unfolded.train(**RUN, model=ByUser, estimator="backprop")


@pytest.mark.filterwarnings("ignore:unfolded.* was renamed:FutureWarning")
def test_the_released_hooks_and_their_import_paths_stay(table):
    from unfolded.models.experiment import Experiment
    from unfolded.models.learning import Learning
    from unfolded.models.mechanics import Mechanics

    model = PSADMMModel()
    assert all(isinstance(model, kind) for kind in (Experiment, Learning, Mechanics))
    assert model.with_branches(1).with_paths(0) is model
    assert (model.branches, model.paths, model.inert(), model.held({})) == (1, 0, (), {})
    assert list(model.exposed(table)) == ["rho", "gain"]
    with pytest.raises(UnfoldedError, match="no branches"):
        model.with_branches(2)
