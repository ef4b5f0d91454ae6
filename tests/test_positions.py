"""Channel sets that hold one user at a time, subsets, and files with gaps."""

from pathlib import Path

import numpy as np
import pytest
import scipy.io
from support import QUICK_BUDGET, gaussian

from unfolded.link.files.channels import FileChannels
from unfolded.link.simulation import Link
from unfolded.link.streams import Stream
from unfolded.system import System

RNG = np.random.default_rng(0)
# [positions, 1, antennas, subcarriers], nearly flat over the subcarriers.
SET = gaussian(RNG, 30, 1, 12, 1) + 0.03 * gaussian(RNG, 30, 1, 12, 4)
EVALUATE = ["evaluate", "detectors=mmse", "snr_db=25", *QUICK_BUDGET, "output_dir=o"]

pytestmark = pytest.mark.usefixtures("blank_figures")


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
    Path("h.mat").write_text("version https://git-lfs.github.com/spec/v1\noid sha256:0\nsize 9\n")
    assert "git lfs pull" in refusal(*EVALUATE, "channel.path=h.mat")
    assert "git lfs pull" in refusal("export", "table=h.mat", "output=t.csv")
