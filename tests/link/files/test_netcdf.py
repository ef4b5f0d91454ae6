"""netCDF's conventions for packed and missing numbers, in the classic format and in netCDF-4."""

from importlib import import_module

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.io import netcdf_file
from support import UNDER_WINE

from unfolded import UnfoldedError
from unfolded.link.files.channels import FileChannels
from unfolded.link.files.matrix_file import MatrixFile

if UNDER_WINE:
    pytest.skip("The netCDF4 package needs functions that Wine lacks.", allow_module_level=True)
netCDF4 = import_module("netCDF4")
CODES = np.random.default_rng(0).integers(-100, 100, (6, 4, 2, 2))


def classic(path, stored, attributes):
    with netcdf_file(path, "w") as file:
        for name, size in zip("nbuc", stored.shape, strict=True):
            file.createDimension(name, size)
        variable = file.createVariable("H", stored.dtype, tuple("nbuc"))
        variable[:] = stored
        for name, value in attributes.items():
            setattr(variable, name, value)


def version_4(path, stored, attributes, form="NETCDF4"):
    with netCDF4.Dataset(path, "w", format=form) as file:
        sizes = [file.createDimension(*own) for own in zip("nbuc", stored.shape, strict=True)]
        variable = file.createVariable(
            "H", stored.dtype, sizes, fill_value=attributes.get("_FillValue")
        )
        variable[:] = stored
        variable.setncatts({name: own for name, own in attributes.items() if name != "_FillValue"})


def hdf5(path, stored, attributes):
    with h5py.File(path, "w") as file:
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


@pytest.mark.filterwarnings("ignore:WARNING")
@pytest.mark.parametrize(
    ("dtype", "stored", "attributes", "value"),
    [
        ("i1", -126, {"_Unsigned": "true"}, 130),
        ("i2", -1000, {"_Unsigned": ["true"]}, 64536),
        ("u2", 65535, {}, np.nan),
        ("i1", 100, {"valid_max": np.int16(255)}, 100),
        ("i2", 0, {"missing_value": 0.5}, 0),
    ],
)
def test_the_corners_of_the_conventions(tmp_path, dtype, stored, attributes, value):
    version_4(tmp_path / "h.nc", np.full((3, 4, 2, 2), stored, dtype), attributes)
    assert_allclose(MatrixFile(tmp_path / "h.nc", axes="NBUC").take(np.arange(3)).real, value)


@pytest.mark.parametrize("scale", [None, 0.5])
def test_plain_hdf5_has_no_default_fill(tmp_path, scale):
    hdf5(
        tmp_path / "h",
        np.full((3, 4, 2, 2), -32767, "i2"),
        {"scale_factor": scale} if scale else {},
    )
    found = MatrixFile(tmp_path / "h", axes="NBUC").take(np.arange(3))
    assert (found.real == -32767 * (scale or 1)).all()


def test_each_part_of_a_compound_is_unpacked(tmp_path):
    kind = np.dtype([("r", "i2"), ("i", "i2")])
    stored = CODES.astype("i2").view(kind)[..., 0]
    stored[0, 0, 0] = (-999, -999)
    fill = np.array([(-999, -999)], kind)
    hdf5(tmp_path / "h.nc", stored, {"scale_factor": 0.5, "_FillValue": fill})
    found = MatrixFile(tmp_path / "h.nc").take(np.arange(6))
    assert np.isnan(found).sum() == 1
    assert_allclose(found[1:], CODES[1:] @ [0.5, 0.5j])


def test_cdf_5_is_read_and_a_truncated_file_is_refused(tmp_path):
    version_4(path := tmp_path / "h.nc", CODES.astype("f4"), {}, "NETCDF3_64BIT_DATA")
    assert_allclose(MatrixFile(path, axes="NBUC").take(np.arange(6)), CODES @ [1, 1j])
    (tmp_path / "cut.nc").write_bytes(path.read_bytes()[:-20])
    with pytest.raises(UnfoldedError, match="truncated"):
        MatrixFile(tmp_path / "cut.nc", axes="NBUC").take(np.arange(6))


@pytest.mark.parametrize("length", [0, 100, 1000, 4000, 4100, 20000])
def test_a_small_classic_file_is_read_whatever_its_header_holds(tmp_path, length):
    classic(path := tmp_path / "h.nc", CODES.astype("i2"), {"notes": "x" * length})
    assert_allclose(MatrixFile(path, axes="NBUC").take(np.arange(6)), CODES @ [1, 1j])
    for end in (-1, -100, 18):
        (tmp_path / "cut.nc").write_bytes(path.read_bytes()[:end])
        with pytest.raises(UnfoldedError, match="truncated"):
            MatrixFile(tmp_path / "cut.nc", axes="NBUC")


@pytest.mark.parametrize("axes", [[0], [1, 2], [0, 1, 2, 3]])
def test_hdf5_may_have_a_dimension_scale_on_any_axes(tmp_path, axes):
    with h5py.File(tmp_path / "h.h5", "w") as file:
        file["H"], file["gain"] = CODES.astype("f2"), np.ones((6, 2))
        for axis in axes:
            file[f"axis {axis}"] = np.arange(CODES.shape[axis])
            file[f"axis {axis}"].make_scale()
            file["H"].dims[axis].attach_scale(file[f"axis {axis}"])
        file["gain"].dims[0].attach_scale(file[f"axis {axes[0]}"])
    found = MatrixFile(tmp_path / "h.h5", "H", "NBUC").take(np.arange(6))
    assert_allclose(found, CODES @ [1, 1j])
