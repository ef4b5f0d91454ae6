"""The structures of c/unfolded.h, batch.c and trials/trials.h, for ctypes."""

from ctypes import POINTER, Structure, c_float, c_int, c_int64, c_size_t, c_ssize_t, c_void_p
from typing import Any


def _fields(kind: Any, *names: str) -> list[tuple[str, Any]]:
    return [(name, kind) for name in names]


class CModel(Structure):
    _fields_ = (
        *_fields(c_int, "kind", "layers", "planes", "normalize_matrix", "branches"),
        ("values", c_void_p),
        ("tolerance", c_float),
        ("lanes", c_int),
    )


class Samples(Structure):
    _fields_ = (
        ("data", c_void_p),
        *_fields(c_ssize_t, "channel", "row", "column"),
        ("format", c_int),
        ("scale", c_float),
    )


class CBatch(Structure):
    _fields_ = (
        *_fields(c_size_t, "channels", "vectors"),
        *_fields(c_int, "antennas", "users"),
        *_fields(Samples, "h", "r"),
        ("n0", c_void_p),
        ("n0_stride", c_ssize_t),
        ("covariance", Samples),
        ("planes", c_void_p),
        ("planes_stride", c_ssize_t),
        *_fields(c_int, "unit_energy", "paths"),
        *_fields(c_void_p, "priors", "estimates", "llrs", "streams"),
        ("llr_scale", c_float),
        *_fields(c_int, "pool_priors", "wide_start"),
        ("statuses", c_void_p),
    )


class Job(Structure):
    _fields_ = (
        ("model", CModel),
        ("batch", CBatch),
        *_fields(c_int, "axes", "threads"),
        *_fields(POINTER(c_int64), "shape", "h_strides", "r_strides"),
        *_fields(c_int64, "rows", "run", "span", "values_stride"),
        *_fields(c_void_p, "eigenvalues", "eigenvectors", "workspaces"),
        *_fields(c_int64, "workspace_size", "next_task", "next_workspace", "status"),
    )


class Trials(Structure):
    _fields_ = (
        *_fields(c_int64, "vectors", "tables", "users", "layers", "planes", "score"),
        *_fields(c_float, "sharpness", "tolerance"),
        ("values", c_void_p),
        ("numbers", c_int64),
        *_fields(c_int64, "number_stride", "channel_stride", "vector_stride", "table_stride"),
        *_fields(c_void_p, "eigenvalues", "eigenvectors", "matched", "sent", "n0"),
        ("scores", c_void_p),
    )
