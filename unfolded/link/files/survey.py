"""One pass over a file that checks every matrix, measures the power and fingerprints the values."""

import hashlib
import math
from typing import NamedTuple

import numpy as np

from unfolded.errors import UnfoldedError, counted
from unfolded.link.files.matrix_file import MatrixFile


class Survey(NamedTuple):
    """What one pass over a file has found. `rms` is that of the active users' entries."""

    rms: float
    sha256: str
    numbers: np.ndarray  # Of the matrices, or of the positions, that are not skipped.
    cautions: list[str]
    snapshots: np.ndarray  # The subcarriers or times of a position that are not null.
    fingerprints: np.ndarray  # Of every matrix, or position: 48 bits that tell it in any file.
    antennas: np.ndarray  # The numbers of the antennas that are not zero throughout.
    users: np.ndarray  # The numbers of the users that are not zero throughout.


def survey(file: MatrixFile, skip_zeros: bool, skip_nan: bool) -> Survey:
    """Check every matrix of a file, and measure its power.

    Args:
        file: The matrices.
        skip_zeros: Whether to skip the matrices with a column of zeros. A position that is zero is
            always skipped.
        skip_nan: Whether to skip the matrices or positions with NaN or infinity.

    Returns:
        The findings.

    Raises:
        UnfoldedError: If a matrix is all zeros or not finite and may not be skipped, or none is
            left.
    """
    live = np.zeros((file.antennas, file.users), bool)
    for piece in file.pieces():  # Without padding, the first is enough.
        live |= (np.nan_to_num(piece) != 0).any(0)
        if live.any(0).all() and live.any(1).all():
            break
    antennas = np.flatnonzero(live.any(1) | ~live.any())
    users = np.flatnonzero(live.any(0) | ~live.any() | file.has_positions)
    power, blanks, faults, fingerprints, sha256 = _scan(file, skip_zeros, users)
    unit, each = ("position", file.snapshots) if file.has_positions else ("matrix", 1)
    power, blanks, faults = (x.reshape(-1, each) for x in (power, blanks, faults))
    cautions, snapshots = [], np.arange(each)
    null = np.zeros(len(power), bool)
    if file.has_positions:
        unused = ((blanks == len(users)) | faults).all(0)
        if unused.any() and not unused.all():
            snapshots = np.flatnonzero(~unused)
            power, blanks, faults = (x[:, snapshots] for x in (power, blanks, faults))
            cautions.append(
                f"Of {each} subcarriers or snapshots, {unused.sum()} are null at every position, "
                "and are left out."
            )
    elif not skip_zeros and (null := _null_slices(blanks[:, 0] == len(users), file.grid)).any():
        cautions.append(
            f"Of {len(null)} matrices, {null.sum()} lie on subcarriers or in drops that are null "
            "throughout, and are left out."
        )
    empty, bad = blanks.max(1) * ~null, np.asarray(faults.any(1))
    if bad.any() and not skip_nan:
        raise UnfoldedError(
            f"{file.name}: {unit} {bad.argmax() + 1} (counting from 1) holds NaN or infinity, or a "
            "sample that is marked as missing. "
            f"Repair it, or pass channel.skip_nan=true to skip all {bad.sum()} that do."
        )
    if bad.any():
        skipped = counted(int(bad.sum()), unit, "positions" if file.has_positions else "matrices")
        cautions.append(f"channel.skip_nan=true skips {skipped} of {len(bad)} for NaN or infinity.")
    if file.has_positions and (blocked := int((empty > 0).sum()) + file.empty_arrays):
        total = len(empty) + file.empty_arrays
        cautions.append(f"Of {total} positions, {blocked} are blocked, and are left out.")
    elif empty.any():
        cautions.append(_about_zeros(file, empty, len(users), skip_zeros))
    skipped_for_zeros = (empty > 0) & (skip_zeros or file.has_positions)
    numbers = np.flatnonzero(~(bad | null | skipped_for_zeros))
    if not len(numbers):
        raise UnfoldedError(
            " ".join([f"{file.name} gives no matrices.", *cautions, "Save at least one."])
        )
    active = 1 - blanks[numbers].mean() / len(users)
    rms = math.sqrt(power[numbers].mean() / active)
    fingerprints = fingerprints[snapshots[0] :: each]
    return Survey(rms, sha256, numbers, cautions, snapshots, fingerprints, antennas, users)


def _scan(
    file: MatrixFile, skip_zeros: bool, users: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, str]:
    """Each matrix's power, all-zero columns, NaN and fingerprint, and the digest of all."""
    digest = hashlib.sha256()
    fingerprints: list[int] = []
    found = [(np.empty(0), np.empty(0, int), np.empty(0, bool))]
    for piece in file.pieces():
        entries = (piece.real**2 + piece.imag**2)[..., users]
        columns = entries.sum(1) / entries.any(2).sum(1, keepdims=True).clip(1)  # By live antenna.
        zeros, broken = (columns == 0).sum(1), ~np.isfinite(columns).all(1)
        found.append((columns.mean(1), zeros, broken))
        digest.update(piece[~broken & ~(skip_zeros & (zeros > 0))].data)
        with np.errstate(over="ignore"):  # So that a copy in single precision is recognised.
            fingerprints += map(_fingerprint, piece.astype(np.complex64))
    power, blanks, faults = map(np.concatenate, zip(*found, strict=True))
    return power, blanks, faults, np.array(fingerprints, np.int64), digest.hexdigest()


def _fingerprint(matrix: np.ndarray) -> int:
    return int.from_bytes(hashlib.sha256(matrix.tobytes()).digest()[:6])


def _null_slices(zero: np.ndarray, grid: tuple[int, ...]) -> np.ndarray:
    """Which matrices lie in a slice of the grid, such as a subcarrier, that has only zeros."""
    zero = zero.reshape([size for size in grid if size != 1] or [1])
    null = np.zeros_like(zero)
    for axis in range(zero.ndim if zero.ndim > 1 and not zero.all() else 0):
        null |= zero.all(tuple(other for other in range(zero.ndim) if other != axis), keepdims=True)
    return null.ravel()


def _about_zeros(file: MatrixFile, zeros: np.ndarray, users: int, skipped: bool) -> str:
    """From each matrix's number of all-zero columns."""
    empty = zeros == users
    partial = zeros[(zeros > 0) & ~empty]
    counts = (
        f"Of {len(zeros)} matrices, {empty.sum()} are all zeros, and {len(partial)} more have "
        f"{partial.sum()} all-zero columns"
    )
    if skipped:
        return f"{counts}. channel.skip_zeros=true skips them."
    remedy = "Check channel.axes, or pass channel.skip_zeros=true to skip all these matrices."
    if empty.any():
        raise UnfoldedError(
            f"{file.name}: matrix {empty.argmax() + 1} (counting from 1) is all zeros. "
            f"{counts}. {remedy}{file.offer}"
        )
    return f"{counts}, whose users count as idle. {remedy}"
