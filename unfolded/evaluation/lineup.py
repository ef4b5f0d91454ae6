"""From the names in `detectors` to what each of them runs."""

from collections.abc import Callable, Mapping, Sequence
from itertools import product
from typing import Any, NamedTuple

from unfolded.detectors.base import Detector, Entry
from unfolded.errors import UnfoldedError, counted
from unfolded.evaluation.names import LEARNED, Name
from unfolded.link.simulation import Link
from unfolded.models.base import Model
from unfolded.models.registry import BUILT_IN, model_for, model_named
from unfolded.models.variants import Variant, bit_true, has_variants, varied
from unfolded.tables.table import Table

FIXED_FORMS = {name: model for model in BUILT_IN for name in model.fixed_forms}

Baseline = Callable[[Any], tuple[Detector, str]]  # Builds it for some orders, with its label.


class Contender(NamedTuple):
    """One curve of a learned detector. `table` is the user's, if there is one for it."""

    name: Name
    model: Model
    table: Table | None


class Lineup:
    """The curves of an evaluation, in order.

    Attributes:
        curves: By name, a `Contender`, or None for a baseline or a fixed form.
        model: That of "learned", with the first of `branches` and of `paths`.
    """

    def __init__(
        self,
        names: Sequence[str],
        model: Model,
        given: Sequence[Table],
        branches: Sequence[int],
        paths: Sequence[int],
        baselines: Mapping[str, Baseline],
    ) -> None:
        if not names:
            raise UnfoldedError("detectors is empty. Name at least one, as in detectors=mmse.")
        self.model, self.baselines = model, baselines
        self._given, self._branches, self._paths = given, branches, paths
        self.curves: dict[str, Contender | None] = {}
        for text in names:
            learned = text not in baselines and text not in FIXED_FORMS
            self.curves |= self._contenders(text) if learned else {text: None}
        if not any(c and has_variants(c.model) for c in self.curves.values()):
            varied(model, max(branches), max(paths))  # It may refuse them.

    def check(self, link: Link) -> None:
        """Refuse, before any work, a detector that cannot run."""
        for name, contender in self.curves.items():
            if contender:
                contender.model.check(link)
            elif name in self.baselines:
                self.baselines[name](link.order)[0].check(link.system.antennas, link.system.users)
            else:
                FIXED_FORMS[name]().check(link)

    def model_for(self, table: Table) -> Model:
        return varied(model_for(table, self.model), self._branches[0], self._paths[0])

    def _named(self, kind: str) -> Model:
        return self.model if kind in (LEARNED, self.model.name) else model_named(kind)

    def _contenders(self, text: str) -> dict[str, Contender]:
        """A curve for each table that fits, and for each number of branches and paths left open."""
        name, found = Name.parse(text, [*FIXED_FORMS, *self.baselines]), {}
        tables = [t for t in self._given if name.depth is None and name.kind in (LEARNED, t.model)]
        for number, table in enumerate(tables or [None], start=1):
            model = model_for(table, self.model) if table else self._named(name.kind)
            varies = has_variants(model) and not name.bits
            branches = self._branches if varies and name.branches is None else [name.branches or 1]
            paths = self._paths if varies and name.paths is None else [name.paths or 0]
            for count, width in product(branches, paths):
                marks = ((tables, f"{number}"), (branches, f"_x{count}"), (paths, f"_p{width}"))
                own = text + "".join(mark for choices, mark in marks if len(choices) > 1)
                found[own] = Contender(name, varied(model, count, width), table)
        return found


def learned_entry(model: Model, table: Table, link: Link, word_length: int | None) -> Entry:
    label, shown = f"learned {model.label}, {table.layers} layers", {"layers": table.layers}
    if word_length:
        detector = bit_true(model, table, link.order, word_length)
        return Entry(detector, f"{label}, {word_length}-bit", shown | {"bits": word_length})
    branches, paths = Variant.of(model)
    if has_variants(model):
        shown["branches"] = branches
    if branches > 1:
        label += f", {branches} branches"
    if paths:
        label += f", {counted(paths, 'path')}"
        shown["paths"] = paths
    detector = model.detector(table, link.order)
    detector.check(link.system.antennas, link.system.users)
    return Entry(detector, label, shown)


def labels_of(entries: Mapping[str, Entry]) -> dict[str, str]:
    """Legend entries. Detectors that would share one get their names added."""
    labels = [entry.label for entry in entries.values()]
    return {
        name: f"{entry.label} ({name})" if labels.count(entry.label) > 1 else entry.label
        for name, entry in entries.items()
    }
