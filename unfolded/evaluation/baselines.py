"""Builds and tunes an evaluation's baselines: plain detectors, and the models' fixed forms."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cache

from unfolded.detectors.base import Detector, LabelledDetector
from unfolded.evaluation import planning
from unfolded.evaluation.table_source import TableSource
from unfolded.link.simulation import Batch, Link
from unfolded.models.base import Model
from unfolded.models.identity import is_ours, owner
from unfolded.models.ps_admm.model import PSADMMModel
from unfolded.models.table_detector import TableDetector
from unfolded.tables.table import Table


def tuned(
    detector: Detector, label: str, batches: Sequence[Batch], each_snr: bool
) -> LabelledDetector:
    """Choose a detector's `tunable` attributes on validation batches: once, or for each SNR."""
    if not detector.tunable:
        return LabelledDetector(detector, label, planning.parameters(detector))
    planning.tune(detector, batches)

    @cache
    def tuned_for(snr_db: float) -> LabelledDetector:
        at_snr = planning.tuned_for(detector, batches, snr_db)
        return LabelledDetector(at_snr, label, planning.parameters(at_snr))

    parameters = planning.parameters(detector)
    return LabelledDetector(detector, label, parameters, tuned_for if each_snr else None)


def fixed_forms_of(models: Iterable[Model]) -> dict[str, Model]:
    """Map the name of each fixed form to the model that builds it. PS-ADMM's are always there."""
    builders: dict[str, Model] = dict.fromkeys(PSADMMModel.fixed_forms, PSADMMModel())
    for model in models:
        if not is_ours(owner(type(model), "fixed_form")):
            builders |= dict.fromkeys(model.fixed_forms, model)
    return builders


def fixed_form(
    model: Model, name: str, layers: int, tables: TableSource, first_db: float, soft: bool
) -> LabelledDetector:
    """Build a model's fixed form. One that needs tuning is tuned again for each SNR.

    Args:
        layers: The depth of the learned table.
        tables: Tunes tables on its link, and remembers them.
        first_db: The SNR to tune for first.
        soft: Whether to fit the demapper too.
    """
    # PS-ADMM's forms run the paper's iteration, whichever subclass builds them.
    iteration = PSADMMModel() if name in PSADMMModel.fixed_forms else model
    needs_tuning = False

    @cache
    def tuned_for(snr_db: float) -> LabelledDetector:
        def tune(link: Link, depth: int) -> Table:
            nonlocal needs_tuning
            needs_tuning = True
            return tables.tuned(iteration, link, depth, snr_db)

        baseline = model.fixed_form(name, tables.link, layers, tune)
        if soft and isinstance(fixed := baseline.detector, TableDetector):
            at_db = snr_db if needs_tuning else None
            fixed.table = tables.with_demapper(name, fixed.model, fixed.table, at_db)
        return baseline

    first = tuned_for(first_db)
    return replace(first, tuned_for=tuned_for) if needs_tuning else first
