"""From the keys `table`, `labels` and `mismatch` to the tables that an evaluation runs."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from unfolded.errors import UnfoldedError, counted
from unfolded.evaluation.lineup import TRAINED_FOR
from unfolded.files import natural_order, user_path
from unfolded.models import fingerprint
from unfolded.models.base import Model
from unfolded.models.registry import as_model, model_for
from unfolded.models.table_detector import TableDetector
from unfolded.runs import values
from unfolded.runs.links import Sizes
from unfolded.runs.outputs import TRAINING
from unfolded.system import System
from unfolded.tables.table import Table


def table_of(source: Any, sizes: Sizes, model: Model, mismatch: bool) -> Table:
    """One table of a file. A lone one is tried on any system that its model can serve."""
    if isinstance(source, TableDetector):
        raise UnfoldedError("table is a detector. Call evaluate(d.table, model=d.model).")
    if isinstance(network := as_model(source), Model):
        source = network.own_table(as_it_is=True)
    if isinstance(source, Table):
        if sizes.layers not in (None, source.layers):
            raise UnfoldedError(
                f"The table has {source.layers} layers, not {sizes.layers}. Leave layers out."
            )
        return source
    if not isinstance(source, str | Path):
        raise UnfoldedError(f"table is {source!r}. Give a table, its path, or a network's object.")
    key = {name: size for name, size in sizes._asdict().items() if isinstance(size, int)}
    tables = Table.load_all(source, **key, model=model.name)
    if len(tables) == 1 and not tables[0].is_for_one_system:
        return Table.load(source, layers=key.get("layers"), model=tables[0].model)
    preferred = model.name if any(table.model == model.name for table in tables) else None
    if len(tables) == 1 and mismatch:
        key |= {name: getattr(tables[0], name) for name in ("antennas", "users")}
    try:
        return Table.load(source, **key, model=preferred)
    except UnfoldedError as error:
        if len(tables) == 1 and tables[0].fits(qam=key.get("qam"), layers=key.get("layers")):
            raise UnfoldedError(
                f"{error} To measure it there anyway, pass mismatch=true."
            ) from None
        raise


def kept_tables(source: Any) -> list[Path]:
    """The JSON files of a folder that is no run's, such as `tables` of study=depth."""
    if not isinstance(source, str | Path) or (user_path(source) / TRAINING.result).exists():
        return []
    files = [path for path in user_path(source).glob("*.json") if "unfinished" not in path.name]
    return sorted(files, key=natural_order)


def resized(table: Table, system: System, model: Model) -> Table:
    """For `mismatch`: the table for the antennas and users of `system`, marked with its own."""
    trained_for = table.antennas or system.antennas, table.users or system.users
    if trained_for == (system.antennas, system.users):
        return table
    model_for(table, model).detector(table)  # Its fingerprint holds at its own size alone.
    extra = {name: section for name, section in table.extra.items() if name != fingerprint.SECTION}
    extra[TRAINED_FOR] = "{}x{}".format(*trained_for)
    if table.serves_any_users and table.antennas == system.antennas:
        return replace(table, extra=extra)
    return replace(table, antennas=system.antennas, users=system.users, extra=extra)


def labels_of(given: Any, count: int) -> list[str]:
    """The user's labels for so many tables or results, if there are any."""
    labels = [str(label) for label in values.as_list(given)]
    if labels and (len(labels) != count or len(set(labels) - {""}) != count):
        raise UnfoldedError(
            f"labels is {labels}. Give {counted(count, 'label')}, all different and none empty."
        )
    return labels
