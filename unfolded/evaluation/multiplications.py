"""The multiplications that a detector needs, from H and r to its LLRs or decisions.

The counts are those of plain loops that solve with an LDLᴴ factorisation, as hardware would. They
are kept in real multiplications, and a division is one too. README.md has the rules, and
tests/evaluation/test_multiplications.py has the loops.
"""

from collections.abc import Callable
from math import comb
from typing import Any, NamedTuple

from unfolded.detectors.admin import ADMIN
from unfolded.detectors.admm import ADMM
from unfolded.detectors.base import Detector
from unfolded.detectors.ep import EP
from unfolded.detectors.gauss_seidel import GaussSeidel
from unfolded.detectors.linear import MMSE, ZF
from unfolded.detectors.neumann import Neumann
from unfolded.detectors.ocd_box import OCDBox
from unfolded.models.identity import is_ours, owner
from unfolded.models.ps_admm import demapper
from unfolded.models.ps_admm.detector import PSADMM
from unfolded.models.table_detector import TableDetector
from unfolded.system import System
from unfolded.tables.penalties import SHARES_INVERSE


class Work(NamedTuple):
    """Real multiplications, beyond those for HᴴH and Hᴴr."""

    per_channel: int
    per_vector: int


class Matrix(NamedTuple):
    """The real multiplications for a Hermitian matrix A = L·D·Lᴴ, and for its inverse W.

    Attributes:
        n: Its number of rows.
        product: Those for the product of two of its entries.
        scaling: Those for an entry times a real number, or for the real part of a product.
    """

    n: int
    product: int = 4
    scaling: int = 2

    @property
    def factorize(self) -> int:
        return self.n + self.scaling * self.n * (self.n - 1) + self.product * comb(self.n, 3)

    @property
    def solve(self) -> int:
        """W·b from the factors. A·b takes as many, and so does a Gauss-Seidel sweep."""
        return self.product * self.n * (self.n - 1) + self.scaling * self.n

    @property
    def diagonal(self) -> int:
        """The diagonal of W from the factors, by way of L⁻¹."""
        return self.product * comb(self.n, 3) + self.scaling * self.n * (self.n - 1)

    @property
    def diagonal_of_square(self) -> int:
        """The rest of W after its diagonal, and the power in each of its rows."""
        return self.product * comb(self.n, 3) + self.scaling * comb(self.n, 2) + self.n


def count(detector: Detector, system: System, vectors: int, snr_db: float) -> float | None:
    """The complex multiplications for each vector, where four real ones count as one.

    Args:
        detector: With LLRs, its demapper is counted.
        system: The sizes and the order.
        vectors: So many share the work on one channel.
        snr_db: PS-ADMM's demapper does more above the SNRs of its training.

    Returns:
        None if the count is not known. A user's class may state its own, for one vector.
    """
    if is_stated(detector):
        return detector.multiplications(system) if vectors == 1 else None
    if plain := vars(type(detector)).get("counted_as"):  # A compiled form of that detector.
        detector = plain(system.qam)
    if type(detector) is PSADMM and detector.model.is_the_papers:
        work = _ps_admm(detector, system, snr_db)
    elif type(detector) in COUNTS:
        work = COUNTS[type(detector)](detector, system)
    else:
        return None
    gram, matched = 2 * system.antennas * system.users**2, 4 * system.antennas * system.users
    return ((gram + work.per_channel) / vectors + matched + work.per_vector) / 4


def is_stated(detector: Detector) -> bool:
    """Whether a user's class has a method `multiplications` of its own."""
    holders = [detector, *([detector.model] if isinstance(detector, TableDetector) else [])]
    classes = [type(holder) for holder in holders if hasattr(holder, "multiplications")]
    return any(not is_ours(owner(cls, "multiplications")) for cls in classes)


def _llrs(system: System) -> int:
    """A square and a division for each level of each user's real and imaginary part."""
    return 2 * 2 * 2**system.planes * system.users


def _residual(system: System) -> int:
    """‖r - H·x‖² less ‖r‖², as Re(xᴴ·(HᴴH·x - 2·Hᴴr))."""
    return Matrix(system.users).solve + 2 * system.users


def _ps_admm(detector: PSADMM, system: System, snr_db: float) -> Work:
    table, u, matrix = detector.table, system.users, Matrix(system.users)
    factorizations = len(set(table.rho)) + (not table.extra.get(SHARES_INVERSE))
    variances = matrix.diagonal + matrix.diagonal_of_square + 5 * u
    layer = matrix.solve + 2 * u * (system.planes + 3)
    llrs = matrix.solve + 12 * u + 1 + _llrs(system)
    n0 = u * detector.qam.energy / 10 ** (snr_db / 10)
    if n0 / system.antennas < (demapper.check_below(table) or demapper.USUAL_CHECK_BELOW):
        llrs += _residual(system) + 2 * system.antennas + 2
    return Work(factorizations * matrix.factorize + variances, table.layers * layer + llrs)


def _linear(detector: MMSE, system: System) -> Work:
    u, matrix = system.users, Matrix(system.users)
    unbiasing = 2 * u * detector.regularised
    per_channel = matrix.factorize + matrix.diagonal + u + unbiasing
    return Work(per_channel, matrix.solve + unbiasing + _llrs(system))


def _admm(detector: ADMM, system: System) -> Work:
    u, matrix = system.users, Matrix(system.users)
    return Work(matrix.factorize, detector.iterations * (2 * u + matrix.solve + _residual(system)))


def _admin(detector: ADMIN, system: System) -> Work:
    u, matrix = system.users, Matrix(system.users)
    return Work(matrix.factorize, detector.iterations * (4 * u + matrix.solve))


def _sweeps(system: System, sweeps: int) -> Work:
    """From a diagonal guess, and with the bias removed at the end."""
    return Work(system.users, sweeps * Matrix(system.users).solve + 4 * system.users)


def _ep(detector: EP, system: System) -> Work:
    """The first iteration's matrix is the same for all vectors on a channel."""
    n, iterations = 2 * system.users, detector.iterations
    matrix = Matrix(n, product=1, scaling=1)
    variances = matrix.factorize + matrix.diagonal + 2 * n
    means, refit = matrix.solve + 2 * n, n * (4 * 2**system.planes + 7)
    per_vector = n + iterations * means + (iterations - 1) * (refit + variances) + _llrs(system)
    return Work(system.users**2 + variances, per_vector)


COUNTS: dict[type, Callable[[Any, System], Work]] = {
    MMSE: _linear,
    ZF: _linear,
    ADMM: _admm,
    ADMIN: _admin,
    EP: _ep,
    Neumann: lambda detector, system: _sweeps(system, detector.iterations - 1),
    GaussSeidel: lambda detector, system: _sweeps(system, detector.iterations),
    OCDBox: lambda detector, system: Work(0, detector.iterations * Matrix(system.users).solve),
}
