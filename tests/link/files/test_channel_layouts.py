"""The same matrices in the layouts of public data sets, and files that hold only one."""

import subprocess

import h5py
import numpy as np
import pytest
import scipy.io
import torch
from numpy.testing import assert_allclose
from scipy import stats
from support import TINY_RUN, gaussian, needs
from test_channel_files import matrices

import unfolded
from unfolded import UnfoldedError, UnfoldedWarning
from unfolded.link.files.channels import FileChannels
from unfolded.link.files.matrix_file import MatrixFile
from unfolded.link.streams import Stream

H = gaussian(np.random.default_rng(0), 12, 6, 4)
pytestmark = pytest.mark.usefixtures("shortcuts")


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def drawn(array, antennas=None, users=None, **keys):
    channels = FileChannels(path=array, axes="NBU", **keys)
    antennas, users, remarks = channels.settled_sizes(antennas, users)
    return channels.draw(torch.arange(7), antennas, users, Stream.TRAIN, None), remarks


@pytest.mark.parametrize("normalize", ["matrix", "user", "dataset"])
def test_padding_is_left_out_and_shifts_no_snr(normalize):
    plain, _ = drawn(H, normalize=normalize)
    for axis, name in ((1, "antennas"), (2, "users")):
        found, remarks = drawn(np.insert(H, 1, 0, axis), normalize=normalize, skip_zeros=True)
        assert_allclose(found, plain, rtol=1e-5)
        assert f"{name}, 1 are zero throughout, and are left out" in remarks[1]
    kept, _ = drawn(np.insert(H, 6, 0, 1), antennas=7, normalize=normalize)
    assert_allclose(kept[:, :6], plain, rtol=1e-5)


def test_the_real_form_is_recognised_and_a_real_channel_is_not_taken_for_it():
    blocks = np.block([[H.real, -H.imag], [H.imag, H.real]])
    entries = np.kron(H.real, np.eye(2)) + np.kron(H.imag, [[0, -1], [1, 0]])
    for array, axes in ((blocks, "NBU"), (blocks, None), (entries, None), (blocks.T, "UBN")):
        assert_allclose(matrices(array, axes=axes), H)
    assert_allclose(matrices(H.real, axes="NBU"), H.real)


@pytest.mark.parametrize("axes", [None, "BUN", "BUNN"])
@pytest.mark.parametrize("vector", [(1, -1), (-1, 1)])
def test_a_cell_of_links(axes, vector):
    cell = np.empty((6, 4), object)
    for b, u in np.ndindex(6, 4):
        cell[b, u] = H[:, b, u].reshape(vector)
    scipy.io.savemat("h.mat", {"H": cell})
    assert_allclose(matrices("h.mat", axes=axes), H)
    assert_allclose(MatrixFile("h.mat", axes=axes).take(np.array([7, 2])), H[[7, 2]])


@needs("octave")
def test_octaves_cells_of_links():
    scipy.io.savemat("h.mat", {"A": H})
    script = "load h.mat; for b=1:6, for u=1:4, H{b,u} = A(:,b,u); end; end; "
    subprocess.run(["octave", "--eval", f"{script} save -text t H; save -hdf5 f H"], check=True)
    assert_allclose([matrices("t"), matrices("f")], [H, H])


def test_a_file_for_each_user():
    for u in range(4):
        np.save(f"user_{u + 9}.npy", H[..., u])
    assert_allclose(matrices(".", axes="UNB"), H)
    assert "channel.axes=UNB: 12 matrices" in MatrixFile(".").doubts[0]


def test_a_group_for_each_snapshot():
    with h5py.File("h.h5", "w") as file:
        file["rx_position"] = np.ones((12, 3))
        for n, h in enumerate(H.mT[:, None]):
            for name, part in {"coeff_re": h.real, "coeff_im": h.imag, "delay": abs(h)}.items():
                file[f"Snap_{n}/{name}"] = part
    for keys in ({}, {"key": "x"}):
        with pytest.raises(UnfoldedError, match=r"channel.axes=NUB|channel.key=NAME") as refusal:
            MatrixFile("h.h5", **keys)
        assert len(str(refusal.value)) < 800 and str(refusal.value).count("\n") < 10
    assert_allclose(matrices("h.h5", axes="NUB"), H)


@pytest.mark.parametrize(
    ("entry", "delimiter", "header"),
    [
        ("{0.real:.9f}{0.imag:+.9f}i", ",", ""),
        (" ({0.real:.9e}{0.imag:+.9e}j)", " ", "# from NumPy\n"),
        ("{0.real:.9f} + {0.imag:.9f}i", "\t", "a\tb\tc\td\n"),
        ("{0}", ";", "0;1;2;3\n"),
    ],
)
def test_a_matrix_as_text(tmp_path, entry, delimiter, header):
    lines = (delimiter.join(entry.format(value) for value in row) for row in H[0])
    (tmp_path / "h.csv").write_text(header + "\r\n".join(lines), "utf-16")
    assert_allclose(matrices("h.csv"), H[:1], atol=1e-8)


def test_real_text_is_read_with_a_warning_and_a_ragged_one_is_refused(tmp_path):
    np.savetxt("h.txt", H[0].real)
    assert_allclose(matrices("h.txt"), H[:1].real)
    assert "no imaginary parts" in MatrixFile("h.txt").doubts[0]
    (tmp_path / "h.txt").write_text("1 2\n3", "utf-8")
    with pytest.raises(UnfoldedError, match="line 2 has nothing in column 2"):
        MatrixFile("h.txt")


def test_one_matrix_trains_and_has_the_error_rate_of_its_closed_form():
    with pytest.warns(UnfoldedWarning, match="this channel alone"):
        assert unfolded.train(**TINY_RUN | {"antennas": 6}, channel=H[0]).users == 4
        keys = {"qam": 4, "snr_db": 8, "budget": {"max_bits": 1e5}}
        (row,) = unfolded.evaluate(channel=H[0], detectors="zf", **keys)
    h = H[0] / np.sqrt(np.mean(abs(H[0]) ** 2))
    snrs = 10**0.8 / 4 / np.linalg.inv(h.conj().T @ h).diagonal().real
    assert row["ber_low"] < stats.norm.sf(snrs**0.5).mean() < row["ber_high"] < 1.2 * row["ber_low"]


@pytest.mark.parametrize("shape", [(10**11, 8, 4), (10**5, 1024, 1024)])
def test_a_declared_size_is_checked_before_it_is_read(shape):
    with h5py.File("h.h5", "w") as file:
        file.create_dataset("H", shape, "c8", chunks=(1, 8, 4))
    with pytest.raises(UnfoldedError, match=f"limit.*channel.max_matrices={shape[0]}"):
        MatrixFile("h.h5")
    assert len(MatrixFile("h.h5", axes="NBU", max_matrices=1e11)) == shape[0]


@pytest.mark.parametrize("stored", ["contiguous", "chunked", "one chunk", "virtual"])
def test_matrices_that_were_never_written_are_refused_at_once(stored):
    shape = 8_000_000, 8, 4
    with h5py.File("h.h5", "w") as file:
        if stored == "virtual":
            layout = h5py.VirtualLayout(shape, "c8")
            layout[:] = h5py.VirtualSource("left-behind.h5", "H", shape)
            file.create_virtual_dataset("H", layout)
        else:
            file.create_dataset(
                "H", shape, "c8", chunks=(4096, 8, 4) if "chunk" in stored else None
            )
        if stored == "one chunk":
            file["H"][0] = 1
    with pytest.raises(UnfoldedError, match=r"declares 8000000 matrices.*written whole"):
        MatrixFile("h.h5")


def test_a_large_array_that_lies_in_another_file_is_read():
    with h5py.File("data.h5", "w") as file:
        file.create_dataset("H", data=np.tile(H, (4000, 1, 1)), compression="lzf")
    with h5py.File("h.h5", "w") as file:
        layout = h5py.VirtualLayout((48000, 6, 4), H.dtype)
        layout[:] = h5py.VirtualSource("data.h5", "H", layout.shape)
        file.create_virtual_dataset("H", layout)
        file["linked"] = h5py.ExternalLink("data.h5", "H")
    for key in ("H", "linked"):
        assert_allclose(MatrixFile("h.h5", key).take(np.array([47999])), H[-1:])


def test_row_numbers_are_no_user_and_parts_in_columns_are_refused(tmp_path):
    lines = (",".join(map(str, [number, *row])) for number, row in enumerate(H[0], start=1))
    (tmp_path / "h.csv").write_text("\n".join(lines), "utf-8")
    assert_allclose(matrices("h.csv"), H[:1])
    (tmp_path / "h.csv").write_text("u0_real,u0_imag\n1.5,2\n3,4", "utf-8")
    with pytest.raises(UnfoldedError, match="imaginary parts in columns"):
        MatrixFile("h.csv")


def test_a_vector_for_each_user_and_more_padded_users_than_antennas():
    for u in range(4):
        np.save(f"{u}.npy", H[0, :, u])
    with pytest.raises(UnfoldedError, match=r"channel\.axes=UB"):
        MatrixFile(".")
    assert_allclose(drawn(np.pad(H, ((0, 0), (0, 0), (0, 12))))[0], drawn(H)[0], rtol=1e-5)
