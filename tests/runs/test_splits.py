"""No channel is tested on that training has used, or else the evaluation says so."""

import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from support import TINY_RUN, gaussian

import unfolded
from unfolded import UnfoldedWarning
from unfolded.link.files.channels import FileChannels
from unfolded.link.files.roles import roles_of
from unfolded.link.streams import Stream

H = gaussian(np.random.default_rng(0), 60, 8, 4)
PARTS = {"H_train": H[:30], "H_valid": H[30:40], "H_test": H[40:]}
EVALUATE = {"detectors": "learned", "snr_db": 10, "budget": {"max_bits": 1}}
pytestmark = pytest.mark.usefixtures("shortcuts")


def folder_of(path, parts):
    for name, h in parts.items():
        (path / name).parent.mkdir(parents=True, exist_ok=True)
        np.save(path / f"{name}.npy", h)
    return path


def numbers(channel, stream):
    """Which of H's matrices a stream has."""
    taken = channel.file.take(channel.members[stream])
    return [int(np.flatnonzero((h == H).all((1, 2)))[0]) for h in taken]


@pytest.mark.parametrize(
    ("names", "roles"),
    [
        ("H_train H_valid H_test", [0, 1, 2]),
        ("Htrain Hval Htest", [0, 1, 2]),
        ("trainSet2 VALIDATION-1 testing_data", [0, 1, 2]),
        ("train/1 dev/1 test/1", [0, 1, 2]),
        ("test/a test/b_test", [0, 2]),
        ("test_1 test_2", None),
        ("latest contest interval", None),
        ("train_test other", None),
    ],
)
def test_roles_by_name(names, roles):
    found = roles_of([Path(f"data/{name}.npy") for name in names.split()])
    assert roles == (found and list(found.values()))


@pytest.mark.parametrize(
    ("parts", "edges"),
    [
        (PARTS, [30, 40, 60]),
        ({"H_train": H[:40], "H_test": H[40:]}, [30, 40, 60]),
        ({"H_train": H[:20], "H_val": H[20:]}, [20, 40, 60]),
        ({"H_all": H, "H_valid": H[30:40], "H_test": H[40:]}, [30, 40, 60]),
    ],
)
def test_named_files_go_to_their_own_streams(tmp_path, parts, edges):
    channel = FileChannels(path=folder_of(tmp_path, parts))
    expected = [list(range(*ends)) for ends in zip([0, *edges], edges, strict=False)]
    assert [numbers(channel, stream) for stream in Stream] == expected
    assert len(channel.cautions) == ("H_all" in parts)


def cautions(table, path):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        rows = unfolded.evaluate(table, channel=path, **EVALUATE)
    return " ".join(str(warning.message) for warning in caught), rows[0]["channels"]


def test_an_evaluation_says_whether_training_has_used_its_channels(tmp_path):
    table = unfolded.train(**TINY_RUN, channel=folder_of(tmp_path / "data", PARTS))
    assert cautions(table, tmp_path / "data") == ("", 20)
    said, channels = cautions(table, tmp_path / "data/H_test.npy")
    assert "too good" not in said and channels == 18
    np.save(tmp_path / "copy.npy", H[39::-1].astype("c8"))
    assert "Training has used at least 8 of the 8 test" in cautions(table, tmp_path / "copy.npy")[0]
    later = unfolded.train(**TINY_RUN, init=table)
    assert "Training has used" in cautions(later, tmp_path / "copy.npy")[0]


def test_a_table_that_was_trained_on_all_the_files_keeps_its_own_test_block(tmp_path):
    """As the tables of earlier releases were."""
    channel = {"path": folder_of(tmp_path, PARTS), "split": [0.7, 0.2, 0.1]}
    with pytest.warns(UnfoldedWarning, match="named for validation or test"):
        table = unfolded.train(**TINY_RUN, channel=channel)
    assert cautions(table, tmp_path)[1] == 6
    assert "Training has used" in cautions(table, tmp_path / "H_test.npy")[0]
    record = {key: value for key, value in table.training["channel"].items() if key != "used"}
    earlier = replace(table, training={"channel": record})
    assert "does not record which" in cautions(earlier, tmp_path / "H_test.npy")[0]


def test_copies_within_one_file_are_pointed_out():
    (caution,) = FileChannels(path=np.concatenate([H[:56], H[:4]])).cautions
    assert caution.startswith("4 of the 12 test matrices also stand in the training")


def test_the_fixed_baseline_is_tuned_on_a_file_without_a_training_block():
    keys = {"detectors": "fixed", "snr_db": 12, "budget": {"max_bits": 1e4, "min_channels": 8}}
    channel = {"path": H, "axes": "NBU", "split": [0, 0.2, 0.8]}
    (row,) = unfolded.evaluate(channel=channel, tuning=TINY_RUN["tuning"], **keys)
    assert row["mutual_information"] > 0.5
