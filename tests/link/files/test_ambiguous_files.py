"""No file of a folder and no part of a channel is lost or mistaken without a word."""

from pathlib import Path

import h5py
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from support import gaussian

from unfolded import UnfoldedError, UnfoldedWarning
from unfolded.link.files.channels import FileChannels
from unfolded.link.files.matrix_file import MatrixFile
from unfolded.link.files.roles import all_for_testing, roles_of
from unfolded.link.streams import Stream

H = gaussian(np.random.default_rng(0), 12, 8, 3)


def saved(folder, **arrays):
    with h5py.File(folder / "h.h5", "w") as file:
        file.update(arrays)
    return folder / "h.h5"


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("place", [".", "eval"])
def test_text_beside_another_format_is_named_unless_it_is_notes(tmp_path, place):
    (folder := tmp_path / place).mkdir(exist_ok=True)
    np.save(tmp_path / "H.npy", H)
    (folder / "notes.csv").write_text("file,fc\nH.npy,3.5\nMeasured 2024-05-01 in a lab", "utf-8")
    assert len(MatrixFile(tmp_path)) == len(H)
    np.savetxt(folder / "more.csv", H[0].real, delimiter=",")
    with pytest.warns(UnfoldedWarning, match=r"left out.*more\.csv"):
        assert len(MatrixFile(tmp_path)) == len(H)
    np.savetxt(folder / "more.csv", H[0], delimiter=",")
    with pytest.raises(UnfoldedError, match=r"more\.csv holds channels as text"):
        MatrixFile(tmp_path)
    assert len(MatrixFile(tmp_path / "*.npy")) == len(H)


@pytest.mark.parametrize(
    ("names", "roles"),
    [
        ("train/lab train/drive_test eval/street", [0, 0, 2]),
        ("train/lab test/train_station", [0, 2]),
        ("train_umi/drive_test test_umi/a", [0, 2]),
        ("train/drive_test/1 eval/1", [0, 2]),
        ("drive_test/train/1 drive_test/eval/1 lab/train/1", [0, 2, 0]),
        ("drive_test_1/H_train drive_test_2/H_test", [0, 2]),
    ],
)
def test_a_folders_role_comes_before_a_files(names, roles):
    assert list(roles_of([Path(f"dev/{name}.npy") for name in names.split()]).values()) == roles


def test_an_evaluation_keeps_out_of_the_training_folder(tmp_path):
    for name, h in ("train/drive_test_1.npy", H[:8]), ("eval/drive_test_2.npy", H[8:]):
        (tmp_path / name).parent.mkdir()
        np.save(tmp_path / name, h)
    channels = FileChannels(path=tmp_path)
    channels.prepare_evaluation([])
    assert_array_equal(channels.file.take(channels.members[Stream.TEST]), H[8:])
    assert not all_for_testing([tmp_path / "train/drive_test_1.npy"])


@pytest.mark.parametrize("names", [("H_mag", "H_phase"), ("H", "phase"), ("absH", "angleH")])
def test_a_magnitude_and_a_phase_are_not_taken_for_parts(tmp_path, names):
    polar = dict(zip(names, (abs(H), np.angle(H)), strict=True))
    for key in (None, "+".join(names)):
        with pytest.raises(UnfoldedError, match="named as a magnitude and a phase"):
            MatrixFile(saved(tmp_path, **polar), key)
    assert MatrixFile(saved(tmp_path, G=H, **polar)).key == "G"


@pytest.mark.parametrize(
    ("real", "imag", "key"), [("H", "H_imag", None), ("in_phase", "quad", "in_phase+quad")]
)
def test_parts_with_other_names(tmp_path, real, imag, key):
    file = MatrixFile(saved(tmp_path, **{real: H.real, imag: H.imag}), key)
    assert_array_equal(next(file.pieces()), H)


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("fields", [("I", "Q"), ("Real", "Imag"), ("real", "imag"), ("R", "I")])
def test_a_compounds_fields_go_by_their_names(tmp_path, fields, order):
    data = np.empty(H.shape, [(name, "f8") for name in fields[::order]])
    data[fields[0]], data[fields[1]] = H.real, H.imag
    assert_array_equal(next(MatrixFile(saved(tmp_path, H=data)).pieces()), H)


def test_a_compound_with_other_fields_is_refused_by_them(tmp_path):
    data = np.ones(H.shape, [("mag", "f8"), ("phase", "f8")])
    with pytest.raises(UnfoldedError, match="H has the fields mag, phase"):
        MatrixFile(saved(tmp_path, H=data, frequencies=np.arange(12)))
