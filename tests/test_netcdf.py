"""netCDF's conventions for packed and missing numbers, in the classic format and in netCDF-4."""

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.io import netcdf_file

from unfolded import UnfoldedError
from unfolded.link.files.channels import FileChannels
from unfolded.link.files.matrix_file import MatrixFile

CODES = np.random.default_rng(0).integers(-100, 100, (6, 4, 2, 2))


def classic(path, stored, attributes):
    with netcdf_file(path, "w") as file:
        for name, size in zip("nbuc", stored.shape, strict=True):
            file.createDimension(name, size)
        variable = file.createVariable("H", stored.dtype, tuple("nbuc"))
        variable[:] = stored
        for name, value in attributes.items():
            setattr(variable, name, value)


def version_4(path, stored, attributes):
    with h5py.File(path, "w") as file:
        file.attrs["_NCProperties"] = np.bytes_(b"version=2")
        file["H"] = stored
        file["H"].attrs.update(attributes)


@pytest.mark.parametrize("save", [classic, version_4])
@pytest.mark.parametrize(
    ("dtype", "lost", "attributes"),
    [
        ("f4", -9999, {"_FillValue": np.float32(-9999)}),
        ("f4", 1e20, {"missing_value": np.array([1e20])}),
        ("i2", 777, {"missing_value": np.int16([555, 777])}),
        ("i2", -9999, {"_FillValue": np.int16(-9999), "scale_factor": 0.5, "add_offset": 2.0}),
        ("i2", 500, {"valid_range": np.int16([-100, 100])}),
        ("i2", -500, {"valid_min": np.int16(-100)}),
        ("i2", -32767, {}),
        ("f4", 9.96921e36, {}),
        ("f8", 9.969209968386869e36, {"missing_value": -1e9}),
    ],
)
def test_numbers_are_unpacked_and_a_missing_one_is_named(tmp_path, save, dtype, lost, attributes):
    stored = CODES.astype(dtype)
    stored[2, 1, 0, 1] = lost
    save(path := tmp_path / "h.nc", stored, attributes)
    with pytest.raises(UnfoldedError, match=r"matrix 3 .* marked as missing.*skip_nan"):
        _ = FileChannels(path=str(path), axes="NBUC").survey
    channels = FileChannels(path=str(path), axes="NBUC", skip_nan=True)
    expected = CODES * attributes.get("scale_factor", 1) + attributes.get("add_offset", 0)
    assert_allclose(
        channels.file.take(channels.survey.numbers), np.delete(expected @ [1, 1j], 2, 0)
    )


@pytest.mark.parametrize("save", [classic, version_4])
def test_bytes_have_no_default_fill_and_may_be_unsigned(tmp_path, save):
    stored = np.full((3, 4, 2, 2), -127, "i1")
    for name, attributes, value in (("a", {}, -127), ("b", {"_Unsigned": "true"}, 129)):
        save(tmp_path / name, stored, attributes)
        assert (MatrixFile(tmp_path / name, axes="NBUC").take(np.arange(3)).real == value).all()


def test_plain_hdf5_has_no_default_fill(tmp_path):
    with h5py.File(tmp_path / "h.h5", "w") as file:
        file["H"] = np.full((3, 4, 2, 2), -32767, "i2")
    assert (MatrixFile(tmp_path / "h.h5", axes="NBUC").take(np.arange(3)).real == -32767).all()


def test_each_part_of_a_compound_is_unpacked(tmp_path):
    kind = np.dtype([("r", "i2"), ("i", "i2")])
    stored = CODES.astype("i2").view(kind)[..., 0]
    stored[0, 0, 0] = (-999, -999)
    fill = np.array([(-999, -999)], kind)
    version_4(tmp_path / "h.nc", stored, {"scale_factor": 0.5, "_FillValue": fill})
    found = MatrixFile(tmp_path / "h.nc").take(np.arange(6))
    assert np.isnan(found).sum() == 1
    assert_allclose(found[1:], CODES[1:] @ [0.5, 0.5j])


def test_cdf_5_is_named(tmp_path):
    (tmp_path / "h.nc").write_bytes(b"CDF\x05" + bytes(100))
    with pytest.raises(UnfoldedError, match=r"CDF-5.*nccopy"):
        MatrixFile(tmp_path / "h.nc")
