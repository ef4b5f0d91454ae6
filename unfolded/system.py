"""The size of a MIMO system, and the sizes that the package accepts."""

from dataclasses import dataclass
from numbers import Integral

from unfolded.errors import UnfoldedError, check_choice, check_range

QAM_ORDERS = (4, 16, 64, 256)
MAX_ANTENNAS = 1024
MAX_LAYERS = 200


@dataclass(frozen=True, order=True)
class System:
    """B `antennas` that receive U single-antenna `users`, each sending `qam`-QAM."""

    antennas: int
    users: int
    qam: int

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if isinstance(value, bool) or not isinstance(value, Integral):
                raise UnfoldedError(f"{name} is {value!r}. It must be a whole number.")
        check_range("antennas", self.antennas, 1, MAX_ANTENNAS)
        check_range("users", self.users, 1, MAX_ANTENNAS)
        check_choice("qam", self.qam, QAM_ORDERS)
        if self.users > self.antennas:
            raise UnfoldedError(
                f"users={self.users} exceeds antennas={self.antennas}. "
                "Use at most as many users as antennas."
            )

    @property
    def planes(self) -> int:
        """Q, the number of binary vectors x_q that make up a symbol: qam = 4^Q."""
        return QAM_ORDERS.index(self.qam) + 1

    @property
    def bits_per_vector(self) -> int:
        return 2 * self.planes * self.users

    def __str__(self) -> str:
        return f"{self.antennas}x{self.users} {self.qam}-QAM"
