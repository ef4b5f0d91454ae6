"""The section `by_snr` of a PS-ADMM table: factors for its penalties, and a demapper, by SNR."""

from dataclasses import fields
from typing import Any

import numpy as np
from numpy.typing import NDArray

from unfolded.errors import UnfoldedError, check_range
from unfolded.tables.penalties import Readout

SECTION = "by_snr"
COLUMNS = ("snr_db", "rho_factor", "alpha_factor", *(field.name for field in fields(Readout)))
MOST_POINTS = 64
FACTOR_RANGE = (1e-9, 1e9)


def points(section: Any) -> NDArray[np.float64]:
    """The section's numbers, with a row for each SNR and a column for each of `COLUMNS`.

    Raises:
        UnfoldedError: If the section is incomplete, or could break the constraint on α_q.
    """
    remedy = f"Mend it, or delete the section {SECTION}."
    if not (isinstance(section, dict) and set(section) == set(COLUMNS)):
        raise UnfoldedError(f"{SECTION} must hold exactly {', '.join(COLUMNS)}. {remedy}")
    try:  # MATLAB writes a list of one number as that number.
        columns = [np.atleast_1d(np.array(section[name], np.float64)) for name in COLUMNS]
        rows = np.stack(columns, axis=1)
    except (TypeError, ValueError):
        rows = np.empty(0)
    if rows.ndim != 2:
        raise UnfoldedError(
            f"Each entry of {SECTION} must be a list with one number for each SNR. {remedy}"
        )
    check_range(f"The number of SNRs in {SECTION}", len(rows), 1, MOST_POINTS)
    for snr_db, rho_factor, alpha_factor, *coefficients in rows.tolist():
        check_range(f"{SECTION}.snr_db", snr_db, -200, 200)
        try:
            check_range("rho_factor", rho_factor, *FACTOR_RANGE)
            Readout(*coefficients)
        except UnfoldedError as error:
            raise UnfoldedError(f"In {SECTION} at {snr_db:g} dB, {error}") from None
        if not 0 <= alpha_factor <= rho_factor:
            raise UnfoldedError(
                f"In {SECTION} at {snr_db:g} dB, alpha_factor is {alpha_factor:g}. Keep it from 0 "
                f"to rho_factor, which is {rho_factor:g}, so that alpha_q stays below its bound."
            )
    if (np.diff(rows[:, 0]) < 0.01).any():
        raise UnfoldedError(f"{SECTION}.snr_db must rise, in steps of 0.01 dB or more. {remedy}")
    return rows


def section_of(rows: NDArray[np.float64]) -> dict[str, list[float]]:
    """The inverse of `points`, rounded to five digits."""
    columns = zip(COLUMNS, rows.T, strict=True)
    return {name: [float(f"{value:.5g}") for value in column] for name, column in columns}
