"""The tables that ship with the package."""

from pathlib import Path

from unfolded.errors import UnfoldedError, check_range
from unfolded.system import MAX_LAYERS, System
from unfolded.table import Table

FOLDER = Path(__file__).parent


def shipped() -> list[Table]:
    """All learned tables, in order of system and depth."""
    return Table.load_all(FOLDER / "learned.json")


def pretrained(antennas: int = 128, users: int = 128, qam: int = 16, layers: int = 10) -> Table:
    """The shipped table for a system on i.i.d. Rayleigh channels.

    Tables exist for 128 antennas; 16, 32, 64 or 128 users; 4-, 16- or 64-QAM; 10 or 30 layers.

    Example:
        >>> pretrained(antennas=128, users=64, qam=16, layers=10).alpha.shape
        (10, 2)
    """
    system = System(antennas, users, qam)
    check_range("layers", layers, 1, MAX_LAYERS)
    tables = shipped()
    for table in tables:
        if (table.system, table.layers) == (system, layers):
            return table
    listed = " ".join(
        f"{name}={','.join(map(str, sorted({getattr(t, name) for t in tables})))}"
        for name in ("antennas", "users", "qam", "layers")
    )
    raise UnfoldedError(
        f"No table ships for {system} with {layers} layers. Tables exist for {listed}. Train "
        f"yours with: unfolded-train antennas={antennas} users={users} qam={qam} layers={layers}"
    )
