"""Channel files as users bring them."""

import io
import subprocess
import zipfile
from pathlib import Path

import h5py
import numpy as np
import psutil
import pytest
import scipy.io
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from support import QUICK_BUDGET, gaussian, needs, posix_only

from unfolded import UnfoldedError
from unfolded.link.files import layouts, memory
from unfolded.link.files.channels import FileChannels
from unfolded.link.files.matrix_file import MatrixFile
from unfolded.link.streams import Stream

H = gaussian(np.random.default_rng(0), 5, 8, 3)
pytestmark = pytest.mark.usefixtures("shortcuts")


def matrices(*arguments, **options):
    return np.concatenate(list(MatrixFile(*arguments, **options).pieces()))


def compound(array):
    data = np.empty(array.shape, [("real", "f8"), ("imag", "f8")])
    data["real"], data["imag"] = array.real, array.imag
    return data


def save_v73(path, array):
    with h5py.File(path, "w", userblock_size=512) as file:
        if isinstance(array, list):
            cells = [
                file.create_dataset(f"#refs#/{i}", data=compound(h.T)) for i, h in enumerate(array)
            ]
            file["H"] = np.array([[cell.ref] for cell in cells], h5py.ref_dtype)
        else:
            file["H"] = compound(array.T)
    with path.open("r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file")


def save_hdf5(path, array):
    with h5py.File(path, "w") as file:
        file["H"] = array


def save_octave_hdf5(path, array):
    with h5py.File(path, "w") as file:
        file["H/type"], file["H/value"] = np.bytes_("complex matrix"), compound(array.T)
        file["H"].attrs["OCTAVE_NEW_FORMAT"] = 1


def save_octave_text(path, array):
    head = f"# Created by Octave\n# name: H\n# type: complex matrix\n# ndims: {array.ndim}\n"
    entries = "".join(f" ({x.real!r},{x.imag!r})\n" for x in array.ravel("F").tolist())
    path.write_text(f"{head} {' '.join(map(str, array.shape))}\n{entries}", "utf-8")


def cells(items):
    cell = np.empty((1, len(items)), object)
    for i, item in enumerate(items):
        cell[0, i] = item
    return cell


FORMATS = {
    "a.npy": np.save,
    "a.npz": lambda p, a: np.savez(p, I=a.real, Q=a.imag),
    "b.npz": lambda p, a: np.savez(p, Re=a.real, Im=a.imag),
    "a.pt": lambda p, a: torch.save(torch.tensor(a), p),
    "b.pt": lambda p, a: torch.save({"h": torch.tensor(a).requires_grad_(), "seed": 1}, p),
    "a.h5": save_hdf5,
    "v7.mat": lambda p, a: scipy.io.savemat(p, {"H": a}, do_compression=True),
    "v73.mat": save_v73,
    "octave-hdf5.mat": save_octave_hdf5,
    "octave-text.mat": save_octave_text,
}


@settings(max_examples=300)
@given(
    st.sampled_from(sorted(FORMATS)),
    st.sampled_from(["NBU", "BUN", "NUB", "UBN", "BNU", "UNB"]),
    st.tuples(st.integers(1, 14), st.integers(1, 9), st.integers(1, 9)),
)
def test_any_file_is_read_rightly_or_with_a_word(tmp_path_factory, name, axes, shape):
    count, (users, antennas) = shape[0], sorted(shape[1:])
    h = gaussian(np.random.default_rng(0), count, antennas, users)
    path = tmp_path_factory.mktemp("h") / name
    FORMATS[name](path, np.ascontiguousarray(h.transpose(["NBU".index(a) for a in axes])))
    # In Octave's HDF5, NUB keeps its meaning as the order in which h5py shows the axes.
    if (name, axes) != ("octave-hdf5.mat", "NUB"):
        named = MatrixFile(path, axes=axes)
        assert not named.doubts
        assert_allclose(np.concatenate(list(named.pieces())), h)
    try:
        file = MatrixFile(path)
    except UnfoldedError as refusal:
        assert f"channel.axes={axes}: {count} matri" in str(refusal)
        return
    read = np.concatenate(list(file.pieces()))
    if read.shape != h.shape or not np.allclose(read, h):
        # As docs/channels.md says, only the user can tell if a usual layout gives enough matrices.
        usual = (
            file.axes != axes and file.axes in ("NBU", "BUN", "UBN") and len(file) >= file.antennas
        )
        assert usual or f"channel.axes={axes}: {count} matri" in "".join(file.doubts)


@pytest.mark.parametrize(
    "save",
    [
        lambda p: scipy.io.savemat(p, {"H": cells(H)}),
        lambda p: scipy.io.savemat(p, {"H": cells([H[:3].transpose(1, 2, 0), H[3], H[4]])}),
        lambda p: scipy.io.savemat(
            p, {"drop": np.rec.fromarrays([cells(H), cells("abcde")], names="H,tag")}
        ),
        lambda p: save_v73(p, list(H)),
        lambda p: torch.save([torch.tensor(h) for h in H], p),
    ],
)
def test_cells_struct_arrays_and_lists(tmp_path, save):
    save(tmp_path / "h.mat")
    assert_allclose(matrices(tmp_path / "h.mat"), H)


@needs("octave")
def test_what_octave_itself_saves(tmp_path):
    scipy.io.savemat(
        tmp_path / "in.mat", {"H": H.transpose(1, 2, 0), "S": H[:, :3].transpose(1, 2, 0)}
    )
    script = "load in.mat; f = 1:3; note = 'x';"
    script += "for n = 1:5, c{n} = H(:,:,n); d(n).H = c{n}; d(n).n = n; end;"
    for name in "HcdS":
        script += f"save -hdf5 {name}-hdf5.mat {name} note; save {name}-text.mat f note {name};"
    subprocess.run(["octave", "--no-gui", "--norc", "--eval", script], cwd=tmp_path, check=True)
    for path in tmp_path.glob("?-*.mat"):
        assert_allclose(matrices(path), H[:, :3] if path.name[0] == "S" else H, err_msg=path.name)
    assert_allclose(matrices(tmp_path / "H-hdf5.mat", key="H/value", axes="NUB"), H)


def test_sionnas_h_freq_and_several_antenna_or_user_axes(tmp_path):
    h_freq = gaussian(np.random.default_rng(0), 2, 1, 8, 3, 2, 4, 3)
    np.save(tmp_path / "h.npy", h_freq)
    found = matrices(tmp_path / "h.npy")
    assert found.shape == (24, 8, 6)
    assert found[12 + 3 * 2 + 1, 5, 2 * 2 + 1] == h_freq[1, 0, 5, 2, 1, 2, 1]
    np.save(tmp_path / "panel.npy", H.reshape(5, 2, 4, 3))
    assert_allclose(matrices(tmp_path / "panel.npy", axes="NBBU"), H)


@pytest.mark.parametrize(
    ("shape", "likeliest"),
    [
        ((4, 16, 200), "UBN: 200 matrices of 16 antennas and 4 users"),
        ((5000, 3, 16), "NUB: 5000 matrices of 16 antennas and 3 users"),
    ],
)
def test_a_refusal_lists_the_likeliest_layout_first(tmp_path, shape, likeliest):
    np.save(tmp_path / "h.npy", np.ones(shape, "c8"))
    with pytest.raises(UnfoldedError) as refusal:
        MatrixFile(tmp_path / "h.npy")
    assert str(refusal.value).splitlines()[1] == f"  channel.axes={likeliest}"


def test_a_doubtful_guess_is_said_at_the_start_and_beside_the_result(cli):
    scipy.io.savemat("h.mat", {"H": gaussian(np.random.default_rng(0), 6, 20, 11)})
    run = ["evaluate", "channel.path=h.mat", "detectors=mmse", "snr_db=9", *QUICK_BUDGET]
    printed = cli(*run)
    assert (
        printed.count("fit too:\n  channel.axes=UBN: 11 matrices of 20 antennas and 6 users") == 2
    )
    assert "Warning" not in cli(*run, "channel.axes=NBU")


def test_folders_wildcards_and_lists_in_natural_order(tmp_path):
    folder = tmp_path / "[drops]"
    folder.mkdir()
    for number, h in zip((1, 2, 9, 10, 100), H, strict=True):
        scipy.io.savemat(folder / f"loc{number}.mat", {f"loc{number}": h})
    (folder / "README.txt").write_text("notes", "utf-8")
    assert_allclose(matrices(folder), H)
    assert_allclose(matrices(f"{folder}/loc*.mat"), H)
    assert_allclose(matrices([folder / "loc9.mat", f"{folder}/loc10*"]), H[2:])
    assert_allclose(MatrixFile(folder).take(np.array([4, 0])), H[[4, 0]])
    with pytest.raises(UnfoldedError, match="twice"):
        MatrixFile([folder, folder / "loc1.mat"])
    scipy.io.savemat(folder / "other.mat", {"H": H[0, :7]})
    with pytest.raises(UnfoldedError, match=r"\[8, 3\] and \[7, 3\]"):
        MatrixFile(folder)


@pytest.mark.parametrize("suffix", ["", "/*"])
def test_subfolders_keep_their_roles(tmp_path, suffix):
    names = ["train/day 1/H.npy", "train/day 2/H.npy", "valid/H.npy", "eval/H.npy", "plots/H.npy"]
    for name, h in zip(names, H, strict=True):
        (tmp_path / name).parent.mkdir(parents=True)
        np.save(tmp_path / name, h)
    (tmp_path / "train/README.txt").write_text("notes", "utf-8")
    channels = FileChannels(path=f"{tmp_path}{suffix}")
    for stream, expected in zip(Stream, (H[:2], H[2:3], H[3:4]), strict=True):
        assert_allclose(channels.file.take(channels.members[stream]), expected)


def test_the_work_grows_in_proportion_to_the_files(tmp_path, monkeypatch):
    calls, extent = [], layouts.extent
    monkeypatch.setattr(layouts, "extent", lambda *shape: calls.append(1) or extent(*shape))
    work = []
    for count in (20, 80):
        for number in range(count):
            np.save(tmp_path / f"{number}.npy", H[0] * (number + 1))
        calls.clear()
        assert len(FileChannels(path=tmp_path).survey.numbers) == count
        work.append(len(calls))
    assert work[1] < 5 * work[0]


@posix_only
@pytest.mark.parametrize("name", ["a.npy", "a.h5", "a.pt"])
def test_many_files_are_not_kept_open(tmp_path, name):
    h = gaussian(np.random.default_rng(0), 70, 8, 3)
    for number, matrix in enumerate(h):
        FORMATS[name](tmp_path / f"{number}{name}", matrix)
    before, file = psutil.Process().num_fds(), MatrixFile(tmp_path)
    assert_allclose(file.take(np.arange(70)), h)
    assert psutil.Process().num_fds() <= before


def test_blocked_users_are_counted_and_can_be_skipped():
    h = np.concatenate([H, H])
    h[1, :, 0] = h[4, :, :2] = 0
    assert "0 are all zeros, and 2 more have 3 all-zero columns" in FileChannels(path=h).cautions[0]
    h[7] = 0
    with pytest.raises(
        UnfoldedError, match=r"1 are all zeros, and 2 more.*channel.skip_zeros=true"
    ):
        FileChannels(path=h).describe()
    kept = FileChannels(path=np.delete(h, [1, 4, 7], 0)).describe()
    skipped = FileChannels(path=h, skip_zeros=True).describe()
    assert (skipped["sha256"], skipped["blocks"]) == (kept["sha256"], kept["blocks"])


def test_a_file_too_large_for_memory_is_refused_from_its_header(tmp_path, monkeypatch):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<c16", "fortran_order": False, "shape": (10**9, 64, 16)}
    )
    with zipfile.ZipFile(tmp_path / "h.npz", "w") as archive:
        archive.writestr("H.npy", header.getvalue())
    with pytest.raises(UnfoldedError, match="too large for memory"):
        MatrixFile(tmp_path / "h.npz")
    scipy.io.savemat(
        tmp_path / "h.mat", {"H": cells(np.zeros((9, 999, 99), complex))}, do_compression=True
    )
    monkeypatch.setattr(memory, "available", lambda: 2**23)
    monkeypatch.setattr(scipy.io, "loadmat", None)
    with pytest.raises(UnfoldedError, match="too large for memory"):
        MatrixFile(tmp_path / "h.mat")


def test_a_pt_file_never_runs_code(tmp_path):
    torch.save(Path("anything"), tmp_path / "h.pt")
    with pytest.raises(UnfoldedError, match="pickled"):
        MatrixFile(tmp_path / "h.pt")
