"""What a study works with: a link, its detectors, and a way to measure them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Real
from pathlib import Path

from unfolded.detectors.base import LabelledDetector
from unfolded.errors import UnfoldedError
from unfolded.evaluation import baselines, planning, probe
from unfolded.evaluation.aim import Aim, CodeRate, TargetBER
from unfolded.evaluation.conditions import TABLE_DIGEST, channel_text, table_digest
from unfolded.evaluation.gains import with_gains
from unfolded.evaluation.journal import Journal
from unfolded.evaluation.lineup import DetectorSet, LearnedCurve, learned_entry, told_apart
from unfolded.evaluation.monte_carlo import Budget, Grid, Row, simulate
from unfolded.evaluation.names import LEARNED
from unfolded.evaluation.summary import Target
from unfolded.evaluation.table_source import TableSource, Trainer
from unfolded.link.simulation import Batch, Link
from unfolded.models.base import Model
from unfolded.progress import progress_bar
from unfolded.tables.table import Table

REFINEMENTS = 3


@dataclass(frozen=True)
class Workbench:
    """One system's resources.

    Attributes:
        given: The user's tables.
        snr_db: The user's SNRs, if any.
        folder: Where figures go.
        progress: The journal's folder.
        aim: What tables are trained and baselines are tuned for.
    """

    link: Link
    layers: int
    lineup: DetectorSet
    given: Sequence[Table]
    snr_db: Sequence[float] | None
    budget: Budget
    folder: Path
    progress: Path
    trainer: Trainer
    target: Target = planning.DEFAULT_TARGET
    aim: Aim = field(default_factory=TargetBER)

    @property
    def model(self) -> Model:
        return self.lineup.model

    @property
    def title(self) -> str:
        return f"{self.link}, {channel_text(self.link)}"

    @cached_property
    def journal(self) -> Journal:
        return Journal(self.progress, self.link.system)

    @cached_property
    def tables(self) -> TableSource:
        return TableSource(self.link, self.given, self.trainer, self.journal, self.aim)

    @cached_property
    def validation(self) -> list[Batch]:
        return planning.planning_batches(self.link, self.budget.max_bits / 10)

    @cached_property
    def reference_db(self) -> float:
        return probe.reference_snr(self.validation)

    @cached_property
    def tuning(self) -> list[Batch]:
        return planning.tuning_batches(self.link, self.budget.max_bits / 10)

    def single_snr(self) -> float:
        """For studies at one SNR: the user's, or else 2 dB above the reference."""
        self.check_single_snr()
        return self.snr_db[0] if self.snr_db else round(self.reference_db + 2)

    def table(self) -> Table:
        """The user's first table, or else the shipped one."""
        return self.given[0] if self.given else self.tables.shipped(self.model, self.layers)

    def check(self) -> None:
        self.lineup.check(self.link)

    def check_single_snr(self) -> None:
        if self.snr_db and len(self.snr_db) > 1:
            raise UnfoldedError("This study runs at one SNR. Give one, as in snr_db=10.")

    def check_shipped(self) -> None:
        """Refuse a name that stands for a shipped table, if none ships for this system."""
        for curve in self.lineup.curves.values():
            if curve and (curve.name.kind == LEARNED or curve.name.depth is not None):
                self._table_for(curve, train=False)

    def entries(
        self,
        soft: bool = False,
        train: bool = False,
        snr_db: float | None = None,
        names: Sequence[str] | None = None,
    ) -> dict[str, LabelledDetector]:
        """The lineup. Tables come first, so that a missing one stops the run at once.

        Args:
            soft: Fit the demapper of the fixed forms, as training does for learned tables.
            train: Train the table of "learned" if none is given or shipped for this channel.
            snr_db: The one SNR to tune the baselines for, if the study has no other.
            names: Those to build, if not all.
        """
        wanted = [name for name in self.lineup.curves if names is None or name in names]
        curves = {name: curve for name in wanted if (curve := self.lineup.curves[name])}
        learned = {}
        for name, curve in curves.items():
            table = self._table_for(curve, train)
            learned[name] = learned_entry(curve.model, table, self.link, curve.name.bits)
        learned = told_apart(learned, {name: c.table for name, c in curves.items() if c.table})
        for name, curve in curves.items():
            if curve.label:
                learned[name] = replace(learned[name], label=curve.label)
        return {name: learned.get(name) or self.entry(name, soft, snr_db) for name in wanted}

    def entry(self, name: str, soft: bool = False, snr_db: float | None = None) -> LabelledDetector:
        """A detector without a learned table. It is tuned for `snr_db`, or else for each SNR."""
        if name in self.lineup.baselines:
            detector, label = self.lineup.baselines[name](self.link.order)
            batches = self.tuning if detector.tunable else []
            each_snr = bool(self.snr_db) or snr_db is not None
            entry = baselines.tuned(detector, label, batches, each_snr)
        else:
            first = snr_db if snr_db is not None else self._first_snr()
            model = self.lineup.fixed_forms[name]
            entry = baselines.fixed_form(model, name, self.layers, self.tables, first, soft)
        return entry if snr_db is None else replace(entry.at(snr_db), tuned_for=None)

    def _first_snr(self) -> float:
        """An SNR that is going to be measured, or for a code one near where it starts to work."""
        if isinstance(self.aim, CodeRate):
            return self.aim.reference_snr(self.validation)
        if self.snr_db:
            return float(self.snr_db[0])
        return float(planning.STEP_DB * round(self.reference_db / planning.STEP_DB))

    def learned(self, table: Table, word_length: int | None = None) -> LabelledDetector:
        return learned_entry(self.lineup.model_for(table), table, self.link, word_length)

    def measure(
        self,
        entries: Mapping[str, LabelledDetector],
        snr_db: Sequence[float] | None = None,
        soft: bool = False,
        part: str = "counts",
        gains: bool = False,
    ) -> list[Row]:
        """Error rates on the test stream: at `snr_db`, the user's SNRs, or along each curve.

        A curve of our own choosing gets further points, close to where it crosses the `target`.
        `part` tells a study's measurements apart in the journal. With `gains`, the rows have the
        gain of the first detector over each one, with its paired interval.
        """

        def run(grid: Grid, name: str) -> list[Row]:
            tuned = [(snr, entries[n]) for snr in grid for n in grid[snr] if entries[n].tuned_for]
            for snr, entry in progress_bar("Tuning the baselines", tuned, leave=False, delay=2):
                entry.at(snr)
            journal = self.journal.file(name)
            return simulate(self.link, entries, grid, self.budget, journal, self.title, soft, gains)

        if snrs := snr_db or self.snr_db:
            rows = run({float(snr): list(entries) for snr in snrs}, part)
        else:
            rows = run(planning.find_grid(entries, self.validation, self.reference_db), part)
            for refinement in range(REFINEMENTS * (1 if self.target == Target() else 2)):
                if grid := planning.closer_grid(rows, self.target):
                    rows += run(grid, f"{part}-closer-{refinement}")
                    rows.sort(key=lambda row: (list(entries).index(row["detector"]), row["snr_db"]))
        rows = [row | self.columns(entries[row["detector"]].at(row["snr_db"])) for row in rows]
        return with_gains(rows, self.target) if gains else rows

    def columns(self, entry: LabelledDetector) -> Row:
        """What results.csv says about the system and a detector."""
        parameters = " ".join(
            f"{name}={value:.6g}" if isinstance(value, Real) else f"{name}={value}"
            for name, value in entry.parameters.items()
        )
        return {**self.link.sizes, "label": entry.label, "parameters": parameters}

    def with_table_digest(self, row: Row) -> Row:
        """A row of one of the user's tables says which numbers it was measured on."""
        tables = {name: c.table for name, c in self.lineup.curves.items() if c and c.table}
        table = tables.get(row.get("detector", ""))
        digest = table_digest(table) if table else ""
        return row | ({TABLE_DIGEST: digest} if tables else {})

    def _table_for(self, curve: LearnedCurve, train: bool) -> Table:
        name, model, table, _ = curve
        if table and self.given:
            return table
        if name.depth is not None:
            return self.tables.shipped(model, name.depth)
        if name.kind == LEARNED and not train:
            return self.tables.shipped(model, self.layers)
        return self.tables.found_or_trained(model, self.layers)[0]
