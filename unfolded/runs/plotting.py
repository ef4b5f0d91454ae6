"""`unfolded.plot`, and what `unfolded-plot` does."""

import textwrap
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from unfolded.errors import UnfoldedError, check_choice, counted, warn
from unfolded.evaluation.monte_carlo import Row
from unfolded.evaluation.plots import AXES, COUNTS, draw_curves
from unfolded.evaluation.results import REQUIRED, SUMMARY, read_rows
from unfolded.evaluation.series import RUN, Series, in_words, series_of
from unfolded.evaluation.summary import Target
from unfolded.export import latex_results
from unfolded.figures import new_figure, render
from unfolded.files import refuse_existing, user_path, write_all
from unfolded.runs import values
from unfolded.runs.config import compose
from unfolded.runs.evaluated_tables import labels_of
from unfolded.tables.table import SIZES

COLUMN_INCHES, FONT_SIZE, LINE_INCHES = 3.5, 8, 0.15
LEGEND_WIDTH = 52  # The characters that fit beside a legend's line.
MOST_CURVES = 24
SUFFIXES = (".pdf", ".svg", ".png", ".tex")
FILES = ("results.csv", "sweep.csv")


def plot(
    results: Any,
    x: str | None = None,
    y: str | None = None,
    ax: Axes | None = None,
    *,
    labels: Sequence[str] | None = None,
    where: Mapping[str, Any] | None = None,
    target_ber: float | None = None,
    target_ser: float | None = None,
    output: str | Path | Sequence[str | Path] | None = None,
    overwrite: bool = False,
) -> Axes:
    """Draw one column of stored results against another. Nothing is measured again.

    Each detector gets a curve for each system. A bar is a point's 95% interval, or its range over
    tables that differ only in their seed.

    Args:
        results: The rows that `evaluate` returns, an evaluation's folder, or a list of either.
        x: A column. By default "snr_db", or for the SNR needed the size that varies.
        y: A column, or "required_snr_db" for the SNR needed. By default "ber", or "bler" if the
            results have that, or the SNR needed if all outputs are LaTeX.
        ax: Where to draw. By default, a new figure as wide as a journal's column.
        labels: One for each entry of a list of results.
        where: Keep only the rows with these values, such as {"detector": ["learned", "mmse"]}.
        target_ber: The BER of the SNR needed. By default that of the evaluation, or 1e-3.
        target_ser: A symbol error rate in its place.
        output: Files to write: .pdf, .svg or .png for the figure, and .tex for a LaTeX table.
        overwrite: Whether those files may exist.

    Returns:
        The axes, whose `figure` has a `savefig`.

    Raises:
        UnfoldedError: If the results or a column are missing, or an output exists.
    """
    paths = [user_path(path) for path in values.as_list(output)]
    for path in paths:
        check_choice("the suffix of output", path.suffix.lower(), SUFFIXES)
        refuse_existing(path, overwrite)
    rows, target = _read(results, labels)
    if target_ber is not None or target_ser is not None:
        target = Target.of(target_ber, target_ser)
    for column, wanted in (where or {}).items():
        rows = [row for row in rows if row.get(column) in values.as_list(wanted)]
        if not rows:
            raise UnfoldedError(
                f"No row is left with {column}={wanted}. Check that in results.csv."
            )
    if "bler" in rows[0]:
        target = Target("bler", 0.1)
    only_tables = {path.suffix.lower() for path in paths} == {".tex"}
    y = y or (
        REQUIRED if only_tables and x in (None, *COUNTS) else "bler" if "bler" in rows[0] else "ber"
    )
    x = x or ("snr_db" if y != REQUIRED else _varying_size(rows))
    found = series_of(rows, x, y, target)
    _check_series(found, y)
    name = f"SNR for {target} (dB)" if y == REQUIRED else AXES.get(y, y)
    panel = _draw(found, x, y, ax)
    if y == REQUIRED:
        panel.set_ylabel(name)
    if x == "detector":  # The legend names them.
        panel.set_xticks([])
    figure: Any = panel.get_figure(root=True)
    write_all({path: _content(path, figure, found, (x, y), name) for path in paths})
    return panel


def plot_command(**keys: Any) -> None:
    config = compose("plot", keys)
    config["overwrite"] = values.flag("overwrite", config["overwrite"])
    for key in ("target_ber", "target_ser"):
        config[key] = config[key] and values.number(key, config[key])
    del config["output_dir"]
    plot(**config)
    print(f"Wrote {', '.join(map(str, values.as_list(config['output'])))}")


def _read(results: Any, labels: Any) -> tuple[list[Row], Target]:
    """All rows, with their run's label if there is one, and the target of the first run."""
    runs = values.as_list(results)
    runs = [runs] if runs and isinstance(runs[0], Mapping) else runs
    names, rows, targets = labels_of(labels, len(runs)), [], []
    for number, run in enumerate(runs):
        name = f"run {number + 1}"
        if isinstance(run, str | Path):
            name, path = str(run), user_path(run)
            if path.is_dir():
                targets += read_rows(path / SUMMARY)[:1] if (path / SUMMARY).exists() else []
                path = next(
                    (path / file for file in FILES if (path / file).exists()), path / FILES[0]
                )
            run = read_rows(path)
        if not (isinstance(run, Sequence) and all(isinstance(row, Mapping) for row in run)):
            raise UnfoldedError(
                "results must be an evaluation's rows or folder, or a list of those."
            )
        label = names[number] if names else name if len(runs) > 1 else None
        rows += [{**row, RUN: label} for row in run]
    if not rows:
        raise UnfoldedError("There are no results. Give the output_dir of an evaluation.")
    first = (targets or rows)[0]
    return rows, Target.of(first.get("target_ber"), first.get("target_ser"))


def _varying_size(rows: Sequence[Row]) -> str:
    sizes = ("users", "antennas", "layers", "qam", "channel")
    varying = (size for size in sizes if len({str(row.get(size)) for row in rows}) > 1)
    return next(varying, "detector")


def _check_series(found: Sequence[Series], y: str) -> None:
    if len(found) > MOST_CURVES:
        raise UnfoldedError(
            f"That would be {len(found)} curves, such as '{found[0].label}'. Keep some rows only, "
            "as with where={snr_db:10}, or draw y=required_snr_db."
        )
    if y == REQUIRED and (gaps := [s.label for s in found for r in s.rows if r[y] is None]):
        warn(
            f"The SNR needed was not found at {counted(len(gaps), 'point')}, of "
            f"{'; '.join(dict.fromkeys(gaps))}. Evaluate with that target and enough bits."
        )


def _draw(found: Sequence[Series], x: str, y: str, ax: Axes | None) -> Axes:
    labels = {series.label: series.label for series in found}
    texts = [textwrap.fill(label, LEGEND_WIDTH) if ax is None else label for label in labels]
    panel = ax
    if panel is None:
        height = 2.4 + LINE_INCHES * sum(1 + text.count("\n") for text in texts)
        _, (panel,) = new_figure(size=(COLUMN_INCHES, height))
    styles = {series.label: series.style for series in found}
    lines = draw_curves(panel, [row for s in found for row in s.rows], labels, y, x, styles)
    below: Any = {"loc": "upper center", "bbox_to_anchor": (0.45, -0.2), "frameon": False}
    legend = panel.legend(lines, texts, fontsize=FONT_SIZE - 1, **({} if ax else below))
    for text in legend.get_texts():
        text.set_parse_math(False)
    if ax is None:
        panel.tick_params(labelsize=FONT_SIZE)
        panel.xaxis.label.set_fontsize(FONT_SIZE)
        panel.yaxis.label.set_fontsize(FONT_SIZE)
    return panel


def _content(
    path: Path, figure: Figure, found: Sequence[Series], columns: tuple[str, str], name: str
) -> str | bytes:
    if (suffix := path.suffix.lower()) != ".tex":
        return render(figure, suffix[1:], dpi=300)
    rows = [row for series in found for row in series.rows]
    shared = [size for size in SIZES if len({str(row.get(size)) for row in rows}) == 1]
    caption = ", ".join(filter(None, [name, *(in_words(rows[0], size) for size in shared)])) + "."
    if seeds := sorted({row["seeds"] for row in rows if row.get("seeds")}):
        caption += f" A spread is the standard deviation over {' or '.join(map(str, seeds))} seeds."
    curves = {name: rows} if columns[0] == "detector" else {s.label: s.rows for s in found}
    heading = "Eb/N0 (dB)" if columns[0] == "ebn0_db" else AXES.get(columns[0], columns[0])
    return latex_results.render(curves, *columns, heading, caption)
