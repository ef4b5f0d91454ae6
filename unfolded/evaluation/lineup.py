"""From the names in `detectors` to what each of them runs."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from itertools import product, zip_longest
from typing import Any, NamedTuple

from unfolded.detectors.base import Detector, LabelledDetector
from unfolded.errors import UnfoldedError
from unfolded.evaluation.baselines import fixed_forms_of
from unfolded.evaluation.names import LEARNED, Name
from unfolded.link.simulation import Link
from unfolded.models.base import Model
from unfolded.models.options import OPTIONS
from unfolded.models.registry import in_words, model_for, model_named, options_of, varied
from unfolded.tables.table import Table

TRAINED_FOR = "trained_for"  # The section that marks a table which runs on another size.
TRAINED_ON = "trained on"  # In a label, it keeps a training's channel from passing for the test's.
SHOWN_SETTINGS = ("learn", "inverses", "users")  # Of a training. A label always names them.
MOST_DIFFERENCES = 3

Baseline = Callable[[Any], tuple[Detector, str]]  # Builds it for some orders, with its label.


class LearnedCurve(NamedTuple):
    """One curve of a learned detector. `table` is the user's, if there is one for it."""

    name: Name
    model: Model
    table: Table | None
    label: str | None = None  # The user's, if any.


class DetectorSet:
    """The curves of an evaluation, in order.

    Attributes:
        curves: By name, a `LearnedCurve`, or None for a baseline or a fixed form.
        fixed_forms: By name, the model that builds it.
        model: The model of "learned", before any of the `options` is applied.
    """

    def __init__(
        self,
        names: Sequence[str],
        model: Model,
        given: Sequence[Table],
        options: Mapping[str, Sequence[int]],
        baselines: Mapping[str, Baseline],
        labels: Sequence[str] = (),
    ) -> None:
        if not names:
            raise UnfoldedError("detectors is empty. Name at least one, as in detectors=mmse.")
        self.model, self.baselines = model, baselines
        self._given, self._options, self._labels = given, options, labels
        self.fixed_forms = fixed_forms_of([model, *(model_for(table, model) for table in given)])
        for label in labels:
            if label in names and label != LEARNED:
                raise UnfoldedError(f"The label {label} is a detector's name too. Choose another.")
        self.curves: dict[str, LearnedCurve | None] = {}
        for text in names:
            learned = text not in baselines and text not in self.fixed_forms
            self.curves |= self._learned_curves(text) if learned else {text: None}
        if not any(c and c.model.option_names for c in self.curves.values()):
            varied(model, {name: max(values) for name, values in options.items()})  # It may refuse.

    @property
    def has_several_options(self) -> bool:
        """Whether `branches` or `paths` is a list."""
        return any(len(values) > 1 for values in self._options.values())

    def check(self, link: Link) -> None:
        """Refuse, before any work, a detector that cannot run."""
        for name, curve in self.curves.items():
            if curve:
                curve.model.check(link)
            elif name in self.baselines:
                self.baselines[name](link.order)[0].check(link.system.antennas, link.system.users)
            else:
                self.fixed_forms[name].check(link)

    def model_for(self, table: Table) -> Model:
        """With the first value of each option."""
        return varied(model_for(table, self.model), {k: v[0] for k, v in self._options.items()})

    def _named(self, kind: str) -> Model:
        return self.model if kind in (LEARNED, self.model.name) else model_named(kind)

    def _learned_curves(self, text: str) -> dict[str, LearnedCurve]:
        """A curve for each table that fits, and for each value of an option that is left open."""
        name, found = Name.parse(text, [*self.fixed_forms, *self.baselines]), {}
        given = zip_longest(self._given, self._labels) if name.depth is None else ()
        tables = [(table, label) for table, label in given if name.kind in (LEARNED, table.model)]
        for number, (table, label) in enumerate(tables or [(None, None)], start=1):
            model = model_for(table, self.model) if table else self._named(name.kind)
            dash = "-" * name.kind[-1].isdigit()  # As in oampnet2-1.
            own = label or (f"{name.kind}{dash}{number}" if len(tables) > 1 else name.kind)
            stem = own + text.removeprefix(name.kind)  # What the name adds, such as _p8, is last.
            choices = self._choices(name, model)
            listed = [key for key, values in choices.items() if len(values) > 1]
            for values in product(*choices.values()):
                options = dict(zip(choices, values, strict=True))
                key = stem + "".join(f"_{OPTIONS[each].letter}{options[each]}" for each in listed)
                found[key] = LearnedCurve(name, varied(model, options), table, label and key)
        return found

    def _choices(self, name: Name, model: Model) -> dict[str, Sequence[int]]:
        """The values of each option, from the detector's name or else from the option's key."""
        choices: dict[str, Sequence[int]] = {}
        for key, option in OPTIONS.items():
            is_open = key in model.option_names and key not in name.options and not name.bits
            named = name.options.get(key) or option.default
            choices[key] = self._options[key] if is_open else [named]
        return choices


def learned_entry(
    model: Model, table: Table, link: Link, word_length: int | None
) -> LabelledDetector:
    label, shown = f"learned {model.label}, {table.layers} layers", {"layers": table.layers}
    if table.training.get("learn") == []:
        label = f"fixed {model.label}, tuned, {table.layers} layers"
    for key in SHOWN_SETTINGS:
        if value := table.training.get(key):
            label += f", {_setting(key, value)}"
    if table.training.get("share") == "rho":
        label += ", share_rho"
    if TRAINED_FOR in table.extra:
        label += f", trained for {table.extra[TRAINED_FOR]}"
    if word_length:
        detector = model.bit_true(table, link.order, word_length)
        return LabelledDetector(
            detector, f"{label}, {word_length}-bit", shown | {"bits": word_length}
        )
    shown |= {n: OPTIONS[n].default for n in model.option_names if OPTIONS[n].always_recorded}
    detector = model.detector(table, link.order)
    detector.check(link.system.antennas, link.system.users)
    return LabelledDetector(
        detector, ", ".join([label, *in_words(model)]), shown | options_of(model)
    )


def told_apart(
    entries: Mapping[str, LabelledDetector], tables: Mapping[str, Table]
) -> dict[str, LabelledDetector]:
    """Where tables would share a label, each gets the settings in which their trainings differ."""
    found = dict(entries)
    for name in tables:
        alike = [other for other in tables if entries[other].label == entries[name].label]
        records = {other: _training_settings(tables[other]) for other in alike}
        words = [
            f"{TRAINED_ON} " * is_condition(key) + _setting(key, value)
            for key, value in records[name].items()
            if any(record.get(key) != value for record in records.values())
        ]
        label = ", ".join([entries[name].label, *words[:MOST_DIFFERENCES]])
        found[name] = replace(entries[name], label=label)
    return found


def is_condition(key: str) -> bool:
    """Whether a dotted key is one of the channel or of its impairments."""
    return key.partition(".")[0] in ("channel", "impairments")


def _training_settings(table: Table) -> dict[str, Any]:
    """The settings of a table's training that a user chooses, under the names of their keys."""
    settings = {"seed": table.training.get("seed")}
    for group in ("channel", "impairments", "estimator", "preset"):
        node = table.training.get(group)
        for key, value in node.items() if isinstance(node, dict) else ():
            if key not in ("sha256", "used", "blocks"):
                settings[group if key == "kind" else f"{group}.{key}"] = value
    return {key: value for key, value in settings.items() if value is not None}


def _setting(key: str, value: Any) -> str:
    """As it is typed, such as learn=[rho]."""
    return f"{key}=[{','.join(map(str, value))}]" if isinstance(value, list) else f"{key}={value}"


def labels_of(entries: Mapping[str, LabelledDetector]) -> dict[str, str]:
    """Legend entries. Detectors that would share one get their names added."""
    labels = [entry.label for entry in entries.values()]
    return {
        name: f"{entry.label} ({name})" if labels.count(entry.label) > 1 else entry.label
        for name, entry in entries.items()
    }
