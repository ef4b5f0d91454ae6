"""The size of a MIMO system, and the sizes that the package accepts."""

from dataclasses import dataclass

from unfolded.errors import UnfoldedError, check_choice, check_whole

QAM_ORDERS = (4, 16, 64, 256, 1024)
MAX_ANTENNAS = 1024
MAX_LAYERS = 200


def planes_of(qam: int) -> int:
    """Q, the number of binary vectors x_q that make up a symbol: qam = 4^Q."""
    check_choice("qam", qam, QAM_ORDERS)
    return QAM_ORDERS.index(qam) + 1


@dataclass(frozen=True, order=True)
class System:
    """The sizes of an uplink.

    Args:
        antennas: B, the base station's antennas, from 1 to 1024.
        users: U, the single-antenna users, from 1 to B.
        qam: The order: 4, 16, 64, 256 or 1024.

    Raises:
        UnfoldedError: If a size is out of range.
    """

    antennas: int
    users: int
    qam: int

    def __post_init__(self) -> None:
        check_whole("antennas", self.antennas, 1, MAX_ANTENNAS)
        check_whole("users", self.users, 1, MAX_ANTENNAS)
        check_choice("qam", self.qam, QAM_ORDERS)
        check_whole("qam", self.qam, 4, QAM_ORDERS[-1])
        if self.users > self.antennas:
            raise UnfoldedError(
                f"users={self.users} exceeds antennas={self.antennas}. "
                "Use at most as many users as antennas."
            )

    @property
    def planes(self) -> int:
        return planes_of(self.qam)

    @property
    def bits_per_vector(self) -> int:
        return 2 * self.planes * self.users

    def __str__(self) -> str:
        return f"{self.antennas}x{self.users} {self.qam}-QAM"
