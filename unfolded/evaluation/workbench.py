"""What a study works with: a link, tables, detectors by name, and a place for results."""

import json
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any, NamedTuple, Protocol

from unfolded.detectors.base import Detector, Entry
from unfolded.errors import UnfoldedError, suggestion
from unfolded.evaluation import planning, probe
from unfolded.evaluation.monte_carlo import Budget, Grid, Row, simulate
from unfolded.files import write_atomic
from unfolded.link.simulation import Batch, Link
from unfolded.models.base import DEFINED, Model
from unfolded.models.detector import Learned
from unfolded.models.registry import BUILT_IN, model_named
from unfolded.tables.shipped import pretrained
from unfolded.tables.table import Table

# "learned" or a model, then the depth of a shipped table, then a number of branches or the word
# length of the bit-true form.
LEARNED = re.compile(r"(?P<model>.+?)(_(?P<depth>\d+))?(_x(?P<branches>\d+)|_w(?P<bits>\d+))?")
FIXED_FORMS = {name: model for model in BUILT_IN for name in model.fixed_forms}
REFINEMENTS = 3


class Trainer(Protocol):
    """Makes the tables that a study lacks."""

    def train(self, model: Model, link: Link, layers: int) -> Table: ...
    def tune(self, model: Model, link: Link, layers: int) -> Table: ...
    def fit_readout(self, model: Model, link: Link, table: Table) -> Table: ...


class _Curve(NamedTuple):
    name: str
    model: Model
    table: Table | None  # The user's.
    depth: int  # That of a shipped table, or zero.
    word_length: int  # Zero for floating point.
    kind: str  # "learned", or a model's name.


@dataclass(frozen=True)
class Workbench:
    """One system's resources.

    Attributes:
        model: That of `learned`.
        given: The user's tables.
        names: The detectors to compare.
        branches: The numbers of branches that a learned detector runs with, if it has any.
        snr_db: The user's SNRs, if any.
        folder: Where figures go.
        journal: A folder of finished work, from which an interrupted run goes on.
        configured: Builds a detector, other than those that run tables, for the link's orders.
    """

    link: Link
    layers: int
    model: Model
    given: Sequence[Table]
    names: Sequence[str]
    branches: Sequence[int]
    snr_db: Sequence[float] | None
    budget: Budget
    folder: Path
    journal: Path
    configured: Mapping[str, Callable[[Any], tuple[Detector, str]]]
    trainer: Trainer

    @property
    def title(self) -> str:
        described = self.link.model.describe()
        return f"{self.link}, {described.get('path', described['kind'])}"

    @cached_property
    def validation(self) -> list[Batch]:
        return planning.planning_batches(self.link, self.budget.max_bits / 10)

    @cached_property
    def reference_db(self) -> float:
        return probe.reference_snr(self.validation)

    def single_snr(self) -> float:
        """For studies at one SNR: the user's, or else 2 dB above the reference."""
        if self.snr_db and len(self.snr_db) > 1:
            raise UnfoldedError("This study runs at one SNR. Give one, as in snr_db=10.")
        return self.snr_db[0] if self.snr_db else round(self.reference_db + 2)

    def table(self) -> Table:
        """The user's first table, or else the shipped one."""
        return self.given[0] if self.given else self._shipped(self.model, self.layers)

    def table_or_train(self, layers: int, model: Model) -> tuple[Table, str]:
        """A learned table of this depth, and where it comes from."""
        for table in self.given:
            if (table.model, table.layers) == (model.name, layers):
                return table, "given"
        try:
            table = self._shipped(model, layers)
            if table.training.get("channel") in (None, self.link.model.describe()):
                return table, "shipped"
        except UnfoldedError:
            pass
        return self._made("learned", self.trainer.train, model, self.link, layers), "trained"

    def check(self) -> None:
        """Refuse, before any work, a detector that cannot run."""
        system = self.link.system
        if not self.names:
            raise UnfoldedError("detectors is empty. Name at least one, as in detectors=mmse.")
        models = []
        for name in self.names:
            if name in self.configured:
                self.configured[name](self.link.order)[0].check(system.antennas, system.users)
            elif name in FIXED_FORMS:
                FIXED_FORMS[name]().check(self.link)
            else:
                models += [curve.model for curve in self._curves(name)]
        for model in models:
            model.check(self.link)
        if max(self.branches) > 1 and not any(model.has_branches for model in models):
            self.model.with_branches(max(self.branches))

    def entries(self, soft: bool = False, train: bool = False) -> dict[str, Entry]:
        """All of `names`. Tables come first, so that a missing one stops the run at once.

        Args:
            soft: Fit the read-out of the fixed forms, as training does for learned tables.
            train: Train the table of `learned` if none is given or shipped for this channel.
        """
        made: dict[str, dict[str, Entry]] = {}
        for name in sorted(self.names, key=lambda n: n in self.configured or n in FIXED_FORMS):
            if name in self.configured or name in FIXED_FORMS:
                made[name] = {name: self.entry(name, soft)}
                continue
            made[name] = {
                c.name: self.learned(self._table_for(c, train), c.model, c.word_length)
                for c in self._curves(name)
            }
        return {own: entry for name in self.names for own, entry in made[name].items()}

    def entry(self, name: str, soft: bool = False) -> Entry:
        """A detector without a learned table, tuned on validation data."""
        if name in self.configured:
            detector, label = self.configured[name](self.link.order)
            if detector.tunable:
                planning.tune(detector, self.validation, self.reference_db)
            return Entry(detector, label, planning.parameters(detector))
        model = FIXED_FORMS[name]()
        tune = partial(self._made, "fixed", self.trainer.tune, model)
        entry = model.fixed_form(name, self.link, self.layers, tune)
        if soft and isinstance(fixed := entry.detector, Learned):
            fit = partial(self.trainer.fit_readout, model, self.link, fixed.table)
            document = self.remember(f"{name}-{fixed.table.layers}-soft", lambda: fit().to_dict())
            fixed.table = Table.from_dict(document)
        return entry

    def learned(
        self, table: Table, model: Model | None = None, word_length: int | None = None
    ) -> Entry:
        model = model or self._model_of(table.model).with_branches(self.branches[0])
        label, shown = f"learned {model.label}, {table.layers} layers", {"layers": table.layers}
        if word_length:
            detector = model.bit_true(table, self.link.order, word_length)
            return Entry(detector, f"{label}, {word_length}-bit", shown | {"bits": word_length})
        if model.has_branches:
            label += f", {model.branches} branch{'es' * (model.branches > 1)}"
            shown["branches"] = model.branches
        detector = model.detector(table, self.link.order)
        detector.check(self.link.system.antennas, self.link.system.users)
        return Entry(detector, label, shown)

    def measure(
        self,
        entries: Mapping[str, Entry],
        snr_db: Sequence[float] | None = None,
        soft: bool = False,
    ) -> list[Row]:
        """Error rates on the test stream: at `snr_db`, the user's SNRs, or along each curve.

        A curve of our own choosing gets further points, close to where it crosses 1e-3.
        """
        detectors = {name: entry.detector for name, entry in entries.items()}

        def run(grid: Grid, name: str) -> list[Row]:
            journal = self._journal_file(name)
            return simulate(self.link, detectors, grid, self.budget, journal, self.title, soft)

        if snrs := snr_db or self.snr_db:
            rows = run({float(snr): list(detectors) for snr in snrs}, "counts")
        else:
            rows = run(planning.find_grid(detectors, self.validation, self.reference_db), "counts")
            for refinement in range(REFINEMENTS):
                if grid := planning.closer_grid(rows):
                    rows += run(grid, f"counts-closer-{refinement}")
                    rows.sort(key=lambda row: (list(entries).index(row["detector"]), row["snr_db"]))
        return [row | self.columns(entries[row["detector"]]) for row in rows]

    def columns(self, entry: Entry) -> Row:
        """What results.csv says about the system and a detector."""
        parameters = " ".join(f"{name}={value:.6g}" for name, value in entry.parameters.items())
        return {**self.link.sizes, "label": entry.label, "parameters": parameters}

    def remember(self, name: str, compute: Callable[[], Any]) -> Any:
        """The JSON-like result of `compute`, or what an interrupted run has saved of it."""
        path = self._journal_file(name)
        if not path.exists():
            write_atomic(path, json.dumps(compute()))
        try:
            return json.loads(path.read_text())
        except ValueError:
            raise UnfoldedError(f"{path} is damaged. Delete it to start again.") from None

    def _curves(self, name: str) -> list[_Curve]:
        """What the name of a learned detector stands for."""
        found = LEARNED.fullmatch(name)
        kind, parts = (found["model"], found.groupdict()) if found else (name, {})
        kind, parts = (name, {}) if name in DEFINED else (kind, parts)
        depth, branches, bits = (int(parts.get(key) or 0) for key in ("depth", "branches", "bits"))
        if kind != "learned" and kind not in DEFINED:
            known = ["learned", "learned_30", *DEFINED, *FIXED_FORMS, *self.configured]
            raise UnfoldedError(
                f"There is no detector named {name}.{suggestion(name, known)} "
                f"Use any of: {', '.join(known)}."
            )
        given = [] if depth else [t for t in self.given if kind in ("learned", t.model)]
        curves = []
        for number, table in enumerate(given or [None], start=1):
            model = self._model_of(table.model if table else kind)
            counts = (
                self.branches if model.has_branches and not (branches or bits) else [branches or 1]
            )
            for count in counts:
                own = name + f"{number}" * (len(given) > 1) + f"_x{count}" * (len(counts) > 1)
                curves.append(_Curve(own, model.with_branches(count), table, depth, bits, kind))
        return curves

    def _table_for(self, curve: _Curve, train: bool) -> Table:
        if curve.table:
            return curve.table
        if curve.depth or not (train or curve.kind != "learned"):
            return self._shipped(curve.model, curve.depth or self.layers)
        return self.table_or_train(self.layers, curve.model)[0]

    def _model_of(self, name: str) -> Model:
        return self.model if name in ("learned", self.model.name) else model_named(name)

    def _shipped(self, model: Model, layers: int) -> Table:
        sizes = asdict(self.link.system) | ({"qam": None} if self.link.orders else {})
        return pretrained(**sizes, layers=layers, model=model.name)

    def _made(
        self, kind: str, make: Callable[..., Table], model: Model, link: Link, layers: int
    ) -> Table:
        name = f"{kind}-{layers}" + f"-{model.name}-{model.branches}" * (not model.fixed_forms)
        return Table.from_dict(self.remember(name, lambda: make(model, link, layers).to_dict()))

    def _journal_file(self, name: str) -> Path:
        return self.journal / f"{self.link.system} {name}.json".replace(" ", "-")


def labels_of(entries: Mapping[str, Entry]) -> dict[str, str]:
    """Legend entries. Detectors that would share one get their names added."""
    labels = [entry.label for entry in entries.values()]
    return {
        name: f"{entry.label} ({name})" if labels.count(entry.label) > 1 else entry.label
        for name, entry in entries.items()
    }
