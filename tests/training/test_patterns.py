"""PS-ADMM's ten layers start from patterns, and then take a shorter schedule."""

import pytest
import torch
import yaml
from hypothesis import given
from hypothesis import strategies as st
from support import random_table

from unfolded.models.ps_admm import starts
from unfolded.models.ps_admm.fixed_point.detector import BitTruePSADMM
from unfolded.runs.outputs import TRAINING
from unfolded.runs.training_plan import plan_of
from unfolded.system import System
from unfolded.training.starts import raw_starts, table_of

SYSTEM = {"antennas": 32, "users": 16}


def schedule(**keys):
    preset = plan_of(SYSTEM | keys).preset
    return preset.steps_per_epoch, preset.learning_rate, preset.batch_symbols


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ({}, (48, 0.09, 2048)),
        ({"users": 8}, (48, 0.09, 4096)),
        ({"layers": 9}, (100, 0.06, 4096)),
        ({"layers": 9, "users": 8}, (40, 0.09, 4096)),
        ({"share_rho": True}, (100, 0.06, 4096)),
        ({"inverses": 2}, (100, 0.06, 4096)),
        ({"code_rate": 0.5}, (100, 0.06, 4096)),
        ({"init": random_table(0, 32, 16, 16, layers=10)}, (100, 0.06, 4096)),
        ({"preset": {"steps_per_epoch": 70}}, (70, 0.06, 4096)),
    ],
)
def test_only_a_training_from_the_patterns_is_shortened(keys, expected):
    assert schedule(**keys) == expected


@pytest.mark.parametrize(("users", "begun"), [(16, (100, 0.06, 4096)), (8, (40, 0.09, 4096))])
def test_a_run_that_began_before_the_patterns_keeps_its_schedule(tmp_path, users, begun):
    preset = dict(zip(("steps_per_epoch", "learning_rate", "batch_symbols"), begun, strict=True))
    (tmp_path / TRAINING.marker).write_text(yaml.safe_dump({"preset": preset}), "utf-8")
    assert schedule(users=users, output_dir=tmp_path) == begun


@given(st.integers(1, 64), st.integers(0, 64), st.sampled_from([4, 16, 64, 256]), st.integers(1, 9))
def test_any_system_gets_so_many_distinct_starts(users, spare, qam, count):
    system = System(users + spare, users, qam)
    found = starts.patterned(system, 20.0, count, torch.Generator().manual_seed(0))
    assert found.shape == (count, 10, 1 + system.planes) and found.isfinite().all()
    assert len(found.flatten(1).unique(dim=0)) == count


def test_the_first_layer_of_each_pattern_is_mmse():
    layout, raw = raw_starts(plan_of(SYSTEM).tasks[0], 10, 3, None, "nothing", 15.0)
    noise_over_energy = 16 / 10**1.5
    for start in raw:
        assert float(layout.values(start)["rho"][0]) == pytest.approx(noise_over_energy)


@pytest.mark.parametrize("qam", [4, 16, 64, 256])
def test_a_table_from_the_patterns_fits_14_bits_however_far_its_rho_drift(qam):
    task = plan_of(SYSTEM | {"qam": qam}).tasks[0]
    layout, (raw,) = raw_starts(task, 10, 1, None, "nothing", 15.0)
    raw[layout.places["rho"][1]] -= 6
    table = table_of(raw, layout, task.model, vars(task.link.system))
    assert table.rho.sum() / table.rho.min() > 10_000
    BitTruePSADMM(task.detector(table), 14)  # It refuses a range that is too wide.
