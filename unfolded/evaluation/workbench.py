"""What a study works with: a link, a table, detectors by name, and a place for results."""

import json
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from unfolded.detectors import paper, probe
from unfolded.detectors.base import Detector
from unfolded.detectors.ps_admm import PSADMM
from unfolded.errors import UnfoldedError
from unfolded.evaluation import planning
from unfolded.evaluation.monte_carlo import Budget, Row, simulate
from unfolded.files import write_atomic
from unfolded.link.simulation import Batch, Link
from unfolded.table import Table
from unfolded.tables import pretrained, shipped

TABLE_DETECTORS = ("learned", "fixed", "fixed_same_depth", "fixed_tuned")
SHIPPED_DEPTH = re.compile(r"learned_(\d+)")


@dataclass(frozen=True)
class Entry:
    """A detector, its name in a legend, and the parameters to record beside its results."""

    detector: Detector
    label: str
    parameters: Mapping[str, Any]


@dataclass(frozen=True)
class Workbench:
    """One system's resources.

    Attributes:
        given: The user's table, if any.
        names: The detectors to compare.
        snr_db: The user's SNRs, if any.
        folder: Where figures go.
        journal: A folder of finished work, from which an interrupted run goes on.
        configured: Builds a detector, other than those that run tables, for a QAM order.
        train, tune_fixed: Make a learned or a fixed table for a link and a depth.
    """

    link: Link
    layers: int
    given: Table | None
    names: Sequence[str]
    snr_db: Sequence[float] | None
    budget: Budget
    folder: Path
    journal: Path
    configured: Mapping[str, Callable[[int], tuple[Detector, str]]]
    train: Callable[[Link, int], Table]
    tune_fixed: Callable[[Link, int], Table]

    @property
    def title(self) -> str:
        described = self.link.model.describe()
        return f"{self.link.system}, {described.get('path', described['kind'])}"

    @cached_property
    def validation(self) -> list[Batch]:
        return planning.planning_batches(self.link)

    @cached_property
    def reference_db(self) -> float:
        return probe.reference_snr(self.validation)

    def single_snr(self) -> float:
        """For studies at one SNR: the user's, or else 2 dB above the reference."""
        if self.snr_db and len(self.snr_db) > 1:
            raise UnfoldedError("This study runs at one SNR. Give one, as in 'snr_db=[10]'.")
        return self.snr_db[0] if self.snr_db else round(self.reference_db + 2)

    def table(self) -> Table:
        """The user's table, or else the shipped one."""
        return self.given or pretrained(**asdict(self.link.system), layers=self.layers)

    def table_or_train(self, layers: int) -> tuple[Table, str]:
        """A learned table of this depth, and where it comes from."""
        if self.given and self.given.layers == layers:
            return self.given, "given"
        for table in shipped() if paper.covers(self.link) else ():
            if (table.system, table.layers) == (self.link.system, layers):
                return table, "shipped"
        return self._trained("learned", self.train, layers), "trained"

    def check(self) -> None:
        """Refuse, before any work, a detector that cannot run."""
        system = self.link.system
        if not self.names:
            raise UnfoldedError("detectors is empty. Name at least one, as in detectors=[mmse].")
        for name in self.names:
            if name in self.configured:
                self.configured[name](system.qam)[0].check(system.antennas, system.users)
            elif name not in TABLE_DETECTORS and not SHIPPED_DEPTH.fullmatch(name):
                known = ", ".join([*TABLE_DETECTORS, "learned_30", *self.configured])
                raise UnfoldedError(f"There is no detector named {name}. Use any of: {known}.")

    def entry(self, name: str) -> Entry:
        """The named detector, tuned on validation data where it has parameters to tune."""
        if name in self.configured:
            detector, label = self.configured[name](self.link.system.qam)
            if detector.tunable:
                planning.tune(detector, self.validation, self.reference_db)
            return Entry(detector, label, planning.parameters(detector))
        if depth := SHIPPED_DEPTH.fullmatch(name):
            return learned_entry(pretrained(**asdict(self.link.system), layers=int(depth[1])))
        if name == "learned":
            return learned_entry(self.table())
        iterations = self.layers if name == "fixed_same_depth" else paper.ITERATIONS
        return self.fixed_entry(iterations, tuned=name == "fixed_tuned")

    def entries(self) -> dict[str, Entry]:
        """All of `names`. Tables come first, so that a missing one stops the run at once."""
        ready = sorted(self.names, key=lambda name: not name.startswith("learned"))
        made = {name: self.entry(name) for name in ready}
        return {name: made[name] for name in self.names}

    def fixed_entry(self, iterations: int, tuned: bool = False) -> Entry:
        """The paper's parameters where it has any, unless `tuned` ones are asked for."""
        if tuned := tuned or not paper.covers(self.link):
            table = self._trained("fixed", self.tune_fixed, iterations)
        else:
            table = paper.paper_table(self.link.system, iterations)
        values = {"rho": table.rho[0]} | {f"alpha_{q}": a for q, a in enumerate(table.alpha[0], 1)}
        detector = PSADMM(table, tolerance=paper.TOLERANCE)
        return Entry(detector, paper.label(iterations, tuned), values | {"iterations": iterations})

    def measure(
        self,
        entries: Mapping[str, Entry],
        snr_db: Sequence[float] | None = None,
        soft: bool = False,
    ) -> list[Row]:
        """Error rates on the test stream: at `snr_db`, the user's SNRs, or along each curve."""
        detectors = {name: entry.detector for name, entry in entries.items()}
        if snrs := snr_db or self.snr_db:
            grid: Any = {float(snr): list(detectors) for snr in snrs}
        else:
            grid = planning.find_grid(detectors, self.validation, self.reference_db)
        journal = self._journal_file("counts")
        rows = simulate(self.link, detectors, grid, self.budget, journal, self.title, soft)
        for row in rows:
            entry = entries[row["detector"]]
            parameters = " ".join(f"{name}={value:.6g}" for name, value in entry.parameters.items())
            row |= {**asdict(self.link.system), "label": entry.label, "parameters": parameters}
        return rows

    def remember(self, name: str, compute: Callable[[], Any]) -> Any:
        """The JSON-like result of `compute`, or what an interrupted run has saved of it."""
        path = self._journal_file(name)
        if not path.exists():
            write_atomic(path, json.dumps(compute()))
        try:
            return json.loads(path.read_text())
        except ValueError:
            raise UnfoldedError(f"{path} is damaged. Pass overwrite=true to start again.") from None

    def _trained(self, kind: str, trainer: Callable[[Link, int], Table], layers: int) -> Table:
        document = self.remember(f"{kind}-{layers}", lambda: trainer(self.link, layers).to_dict())
        return Table.from_dict(document)

    def _journal_file(self, name: str) -> Path:
        return self.journal / f"{self.link.system} {name}.json".replace(" ", "-")


def learned_entry(table: Table) -> Entry:
    return Entry(PSADMM(table), f"learned PS-ADMM, {table.layers} layers", {"layers": table.layers})


def labels_of(entries: Mapping[str, Entry]) -> dict[str, str]:
    return {name: entry.label for name, entry in entries.items()}
