"""Channel sets that hold one user at a time, subsets, and files with gaps."""

from pathlib import Path

import numpy as np
import pytest
import scipy.io
from support import QUICK_BUDGET, gaussian, not_under_wine

from unfolded import UnfoldedError
from unfolded.link.files.channels import FileChannels
from unfolded.link.simulation import Link
from unfolded.link.streams import Stream
from unfolded.system import System

RNG = np.random.default_rng(0)
# [positions, 1, antennas, subcarriers], nearly flat over the subcarriers.
SET = gaussian(RNG, 30, 1, 12, 1) + 0.03 * gaussian(RNG, 30, 1, 12, 4)
EVALUATE = ["evaluate", "detectors=mmse", "snr_db=25", *QUICK_BUDGET, "output_dir=o"]
pytestmark = pytest.mark.usefixtures("shortcuts")


def as_array(folder):
    np.save(folder / "set.npy", SET)
    return folder / "set.npy"


def as_structs(folder):
    users = np.empty((1, len(SET)), object)
    users[0] = [{"channel": one, "distance": 3.0} for one in SET]
    scipy.io.savemat(folder / "set.mat", {"data": {"user": users}})
    return folder / "set.mat"


def as_folder(folder):
    for i, one in enumerate(SET):
        np.save(folder / f"position{i}.npy", one)
    return folder


@pytest.mark.parametrize("save", [as_array, as_structs, as_folder])
def test_each_stream_draws_different_users_from_positions_of_its_own(tmp_path, save):
    channels = FileChannels(path=str(save(tmp_path)), axes="PNBN", normalize="user")
    link, columns = Link(System(12, 4, 4), channels), SET[:, 0].transpose(0, 2, 1).reshape(-1, 12)
    columns = columns / np.linalg.norm(columns, axis=1, keepdims=True)
    blocks = {Stream.TRAIN: range(18), Stream.VALIDATION: range(18, 24), Stream.TEST: range(24, 30)}
    for stream, block in blocks.items():
        matches = abs(columns.conj() @ link.sample(stream, 60, link.rng(stream, "t")).h.numpy())
        np.testing.assert_allclose(matches.max(1), 12**0.5, rtol=1e-5)
        positions, subcarriers = divmod(matches.argmax(1), 4)
        assert set(positions.ravel()) == set(block)
        assert all(len(set(row)) == 4 for row in positions)
        assert (subcarriers == subcarriers[:, :1]).all()


def test_blocked_positions_are_left_out_and_counted(cli, rows):
    np.save("set.npy", SET * (np.arange(30) % 10 > 0)[:, None, None, None])
    printed = cli(*EVALUATE, "channel.path=set.npy", "channel.axes=PNBN", "users=3")
    assert "Of 30 positions, 3 are blocked" in printed
    assert float(rows("o/results.csv")[0]["ber"]) < 1e-3


def test_subcarriers_that_pass_for_users_draw_a_warning(cli, refusal):
    np.save("set.npy", SET)
    printed = " ".join(cli(*EVALUATE, "channel.path=set.npy").split())
    assert "nearly parallel" in printed
    assert "channel.axes=PNBN" in printed
    too_many = ["channel.path=set.npy", "channel.axes=PNBN", "users=9", "overwrite=true"]
    assert "users=9 needs as many" in refusal(*EVALUATE, *too_many)


def test_a_smaller_system_takes_a_subset_and_says_which(cli, rows, refusal):
    np.save("h.npy", h := gaussian(RNG, 20, 12, 6))
    np.save("corner.npy", h[:, :8, :3])
    printed = " ".join(
        cli(*EVALUATE, "channel.path=h.npy", "antennas=8", "users=3", "snr_db=9").split()
    )
    assert "antennas 1 to 8" in printed
    assert "users 1 to 3" in printed
    cli(*EVALUATE, "channel.path=corner.npy", "snr_db=9", "output_dir=corner")
    assert rows("o/results.csv")[0]["ber"] == rows("corner/results.csv")[0]["ber"]
    assert "users=7" in refusal(*EVALUATE, "channel.path=h.npy", "users=7", "overwrite=true")


@not_under_wine
def test_netcdf_with_gaps(cli, refusal):
    h = gaussian(RNG, 20, 8, 3)
    h[4, 0, 0] = np.nan
    with scipy.io.netcdf_file("h.nc", "w") as file:
        for name, size in zip("nbu", h.shape, strict=True):
            file.createDimension(name, size)
        for name, part in (("csi_real", h.real), ("csi_imag", h.imag)):
            file.createVariable(name, "d", tuple("nbu"))[:] = part
    assert "channel.skip_nan=true" in refusal(*EVALUATE, "channel.path=h.nc")
    assert "skips 1 matrix of 20" in cli(*EVALUATE, "channel.path=h.nc", "channel.skip_nan=true")
    (piece,) = FileChannels(path="h.nc").file.pieces()
    np.testing.assert_allclose(piece, h)


def test_a_pointer_of_git_lfs_is_named(refusal):
    Path("h.mat").write_text(
        "version https://git-lfs.github.com/spec/v1\noid sha256:0\nsize 9\n", "utf-8"
    )
    assert "git lfs pull" in refusal(*EVALUATE, "channel.path=h.mat")
    assert "git lfs pull" in refusal("export", "table=h.mat", "output=t.csv")


@pytest.mark.parametrize(
    ("shape", "offer"),
    [
        ((100, 1, 1, 16, 1, 24), "PNNBNN"),
        ((200, 1, 32, 64), "PNBN"),
        ((100, 2, 16, 4), "PUBN"),
        ((200, 4, 32, 64), "PUBN"),
        ((50, 16, 1), "PBN"),
    ],
)
def test_a_guess_that_may_be_of_positions_offers_them(tmp_path, shape, offer):
    np.save(path := tmp_path / "h.npy", gaussian(RNG, *shape).astype("c8"))
    assert f"channel.axes={offer}:" in " ".join(FileChannels(path=str(path)).file.doubts)
    assert not FileChannels(path=str(path), axes=offer).cautions


def drawn(channels, antennas, users, count=40):
    link = Link(System(antennas, users, 4), channels)
    return link.sample(Stream.TRAIN, count, link.rng(Stream.TRAIN, "t")).h.numpy()


@pytest.mark.parametrize("null", [0, np.nan])
def test_subcarriers_that_are_null_everywhere_are_left_out(null):
    array = SET.copy()
    array[..., 1], array[4] = null, 0
    channels = FileChannels(path=array, axes="PNBN", normalize="dataset")
    assert channels.cautions == [
        "Of 4 subcarriers or snapshots, 1 are null at every position, and are left out.",
        "Of 30 positions, 1 are blocked, and are left out.",
    ]
    assert (abs(drawn(channels, 12, 4)) > 0).all()
    assert channels.survey.rms == pytest.approx(np.sqrt(np.nanmean(abs(array[array != 0]) ** 2)))


def test_null_subcarriers_of_whole_matrices_are_left_out_too():
    array = gaussian(RNG, 10, 5, 8, 3)
    array[:, [0, 3]] = 0
    channels = FileChannels(path=array, axes="NNBU")
    assert channels.survey.numbers.tolist() == [n for n in range(50) if n % 5 not in (0, 3)]
    assert "Of 50 matrices, 20 lie on subcarriers" in channels.cautions[0]


@pytest.mark.parametrize("users", [6, 5])
def test_the_layers_of_a_position_are_scheduled_together(cli, users):
    array = gaussian(RNG, 30, 2, 12, 4)
    channels = FileChannels(path=array, axes="PUBN", normalize="dataset")
    columns = array.transpose(0, 3, 1, 2).reshape(-1, 12) / channels.survey.rms
    found = abs(drawn(channels, 12, users)[:, None] - columns[..., None]).sum(2)
    assert found.min(1).max() < 1e-4
    position, subcarrier, layer = np.unravel_index(found.argmin(1), (30, 4, 2))
    assert (layer == np.arange(users) % 2).all() and (subcarrier == subcarrier[:, :1]).all()
    assert (position[:, 0:4:2] == position[:, 1:4:2]).all() and position.max() < 18
    assert all(len(set(row)) == 3 for row in position)
    np.save("h.npy", array)
    assert f"12x{users}" in cli(
        *EVALUATE, "channel.path=h.npy", "channel.axes=PUBN", f"users={users}"
    )


def test_matrices_with_fewer_users_are_filled_up_with_idle_ones(tmp_path):
    cells = np.empty(9, object)
    cells[:] = [gaussian(RNG, 8, 1 + i % 3) for i in range(9)]
    scipy.io.savemat(tmp_path / "h.mat", {"H": cells})
    channels = FileChannels(path=str(tmp_path / "h.mat"))
    for matrix, cell in zip(channels.file.take(np.arange(9)), cells, strict=True):
        assert (matrix[:, : cell.shape[1]] == cell).all() and not matrix[:, cell.shape[1] :].any()
    for matrix in drawn(channels, 8, 3):  # The SNR is that of the active users.
        assert np.mean(abs(matrix[:, matrix.any(0)]) ** 2) == pytest.approx(1, 1e-4)


@pytest.mark.parametrize(
    "stray", [{"positions": np.ones((3, 7))}, {"fc": 3.5e9}, {"W": np.ones((5, 5, 2), complex)}]
)
@pytest.mark.parametrize("name", ["config.mat", "z.mat"])
def test_a_stray_file_in_a_folder_is_named(tmp_path, stray, name):
    for i in range(3):
        scipy.io.savemat(tmp_path / f"drop{i}.mat", {"H": gaussian(RNG, 8, 3, 20)})
    scipy.io.savemat(tmp_path / name, stray)
    with pytest.raises(UnfoldedError, match=rf"^\S*/{name}\b.*move it away"):
        _ = FileChannels(path=str(tmp_path)).file


def test_a_pair_is_taken_from_among_smaller_real_arrays(tmp_path):
    h = gaussian(RNG, 9, 8, 3)
    others = {"antenna_positions": np.ones((8, 3)), "user_positions": np.ones((9, 3, 2))}
    np.savez(tmp_path / "h.npz", **others, csi_real=h.real, csi_imag=h.imag)
    assert (FileChannels(path=str(tmp_path / "h.npz")).file.take(np.arange(9)) == h).all()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_octaves_text_may_have_a_byte_order_mark(tmp_path, encoding):
    text = "# name: H\n# type: complex matrix\n# rows: 2\n# columns: 1\n (1,2)\n (3,4)\n"
    (tmp_path / "h.mat").write_text(text, encoding, newline="\r\n")
    found = FileChannels(path=str(tmp_path / "h.mat")).file.take(np.arange(1))
    assert found.tolist() == [[[1 + 2j], [3 + 4j]]]
