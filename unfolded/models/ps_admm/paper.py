"""The hand-tuned parameters and the stop rule of Zhang, Wang and Wang (arXiv:2104.08064)."""

from unfolded.link.models import Rayleigh
from unfolded.link.simulation import Link
from unfolded.system import System
from unfolded.tables.table import Table

ITERATIONS = 30
TOLERANCE = 1e-5

# ρ and (α_1 ... α_Q), from the captions of Fig. 1.
PARAMETERS: dict[System, tuple[float, tuple[float, ...]]] = {
    System(128, 16, 4): (120, (80,)),
    System(128, 32, 4): (120, (80,)),
    System(128, 64, 4): (120, (80,)),
    System(128, 128, 4): (120, (80,)),
    System(128, 16, 16): (16, (8, 30)),
    System(128, 32, 16): (20, (9, 40)),
    System(128, 64, 16): (20, (12, 64)),
    System(128, 128, 16): (16, (10, 60)),
    System(128, 16, 64): (96, (22, 17, 95)),
    System(128, 32, 64): (9, (2, 2, 10.5)),
    System(128, 64, 64): (44, (22, 22.5, 85)),
    System(128, 128, 64): (5, (2.75, 2.25, 10.5)),
}


def paper_table(system: System, layers: int = ITERATIONS) -> Table:
    """The paper's parameters for one of the systems in `PARAMETERS`."""
    return Table.constant(system, *PARAMETERS[system], layers)


def covers(link: Link) -> bool:
    """Whether the paper has parameters for this system and channel."""
    plain = link.channel == Rayleigh() and not (link.orders or link.user_counts)
    return plain and link.system in PARAMETERS


def label(iterations: int, tuned: bool) -> str:
    return f"fixed PS-ADMM, {'tuned' if tuned else 'paper'}, {iterations} iterations"
