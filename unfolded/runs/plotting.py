"""`unfolded.plot`, and what `unfolded-plot` does."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes

from unfolded.errors import UnfoldedError, check_choice, counted, shortened, warn
from unfolded.evaluation.conditions import SNRS
from unfolded.evaluation.monte_carlo import Row
from unfolded.evaluation.plots import AXES, COUNTS
from unfolded.evaluation.results import (
    COSTS,
    MULTIPLICATIONS,
    NEEDED,
    REQUIRED,
    SOFT,
    TIME,
    VECTORS,
    grouped,
    is_unreached,
    leads,
)
from unfolded.evaluation.series import RUN, Series, by_system, series_of, shared_conditions
from unfolded.evaluation.series_plots import draw_figure, draw_into
from unfolded.evaluation.summary import GAIN, Target
from unfolded.export import latex_results
from unfolded.figures import render
from unfolded.files import refuse_existing, user_path, write_all
from unfolded.runs import values
from unfolded.runs.config import compose
from unfolded.runs.stored_results import read_results

MOST_CURVES = 24
SUFFIXES = (".pdf", ".svg", ".png", ".tex")


def plot(
    results: Any,
    x: str | None = None,
    y: str | None = None,
    ax: Axes | None = None,
    *,
    labels: Sequence[str] | None = None,
    names: Mapping[str, str] | None = None,
    where: Mapping[str, Any] | None = None,
    target_ber: float | None = None,
    target_ser: float | None = None,
    output: str | Path | Sequence[str | Path] | None = None,
    overwrite: bool = False,
) -> Axes:
    """Draw one column of stored results against another. Nothing is measured again.

    Each system gets a panel, with a curve for each detector. A thin bar is a point's 95% interval,
    and a thick one its range over tables that differ only in their seed.

    Args:
        results: The rows that `evaluate` returns, an evaluation's folder, or a list of either.
        x: A column. By default "snr_db", or for the SNR needed the size that varies, or the
            multiplications of `study=cost`.
        y: A column, or "required_snr_db" for the SNR needed. By default "ber", or "bler" if the
            results have that, or the SNR needed for `study=cost` or if all outputs are LaTeX.
        ax: Where to draw all systems. By default, a new figure as wide as a journal's column.
        labels: One for each entry of a list of results. It stands before their detectors' names.
        names: What to call detectors in place of their labels, such as {"learned": "Proposed"}.
        where: Keep only the rows with these values, such as {"detector": ["learned", "mmse"]}.
        target_ber: The BER of the SNR needed. By default that of the evaluation, or 1e-3.
        target_ser: A symbol error rate in its place.
        output: Files to write: .pdf, .svg or .png for the figure, and .tex for a LaTeX table.
        overwrite: Whether those files may exist.

    Returns:
        The axes of the first panel, with the legend. Their `figure` has all panels in `axes`, and a
        `savefig`.

    Raises:
        UnfoldedError: If the results or a column are missing, or an output exists.
    """
    paths = [user_path(str(path)) for path in values.as_list(output)]
    for path in paths:
        check_choice("the suffix of output", path.suffix.lower(), SUFFIXES)
        refuse_existing(path, overwrite)
    for key, column in (("x", x), ("y", y)):
        if not isinstance(column, str | None):
            raise UnfoldedError(f"{key} is {column}. Name one column, and plot each on its own.")
    rows, target = read_results(results, labels, y)
    rows = _selected(_renamed(rows, names), where)
    is_coded, is_summary = "bler" in rows[0], REQUIRED in rows[0]
    only_tables = {path.suffix.lower() for path in paths} == {".tex"}
    if TIME in rows[0] and x in (None, *COSTS) and y in (None, *NEEDED):  # Those of study=cost.
        is_counted = any(row.get(MULTIPLICATIONS) for row in rows)
        x, y = x or (MULTIPLICATIONS if is_counted else TIME), y or REQUIRED
    if y is None:
        is_needed = is_summary or (only_tables and x in (None, *COUNTS) and "snr_db" in rows[0])
        y = REQUIRED if is_needed else "bler" if is_coded else "ber"
    x = x or (_varying_size(rows) if y in (*NEEDED, GAIN[0]) else _snr_column(rows))
    if target_ber is not None or target_ser is not None:
        if is_coded or not {x, y} & {*NEEDED, GAIN[0]}:
            raise UnfoldedError(
                "target_ber and target_ser are for y=required_snr_db of uncoded results. Draw "
                "that, or leave the target out."
            )
        target = Target.of(target_ber, target_ser)
    target = Target("bler", 0.1) if is_coded else target
    found = series_of(rows, x, y, target)
    groups = by_system(found) if ax is None and x != "detector" else {"": found}
    _check_size(groups)
    if y == REQUIRED:
        _warn_of_gaps(found, target)
    conditions = shared_conditions(found, x)
    title = ", ".join(conditions.values()) if {"channel", VECTORS} & conditions.keys() else ""
    axes = {column: _axis_name(column, target) for column in (*NEEDED, GAIN[0])}
    if (panel := ax) is None:
        panel = draw_figure(groups, x, y, axes, title)
    else:
        draw_into(panel, found, x, y, axes, title)
    figure: Any = panel.get_figure(root=True)

    def content(path: Path) -> str | bytes:
        if (suffix := path.suffix.lower()) == ".tex":
            return _table(found, x, y, target, path.stem)
        return render(figure, suffix[1:], dpi=300)

    write_all({path: content(path) for path in paths})
    return panel


def plot_command(**keys: Any) -> None:
    config = compose("plot", keys)
    config["overwrite"] = values.flag("overwrite", config["overwrite"])
    for key in ("target_ber", "target_ser"):
        config[key] = config[key] and values.number(key, config[key])
    del config["output_dir"]
    plot(**config)
    print(f"Wrote {', '.join(map(str, values.as_list(config['output'])))}")


def _renamed(rows: list[Row], names: Any) -> list[Row]:
    """The name of the first of several seeds stands for them all."""
    if not isinstance(names, Mapping | None):
        raise UnfoldedError(
            f"names is {names}. Give detectors with their names, as in names={{learned:Proposed}}."
        )
    detectors = [str(row.get("curve") or row.get("detector")) for row in rows]
    labels = {str(name): {"label": str(text)} for name, text in (names or {}).items()}
    for name in sorted(labels.keys() - set(detectors)):
        known = shortened(list(dict.fromkeys(detectors)), 12)
        raise UnfoldedError(f"names has {name}, which the results lack. Use any of: {known}.")
    return [row | labels.get(name, {}) for row, name in zip(rows, detectors, strict=True)]


def _selected(rows: list[Row], where: Any) -> list[Row]:
    if not isinstance(where, Mapping | None):
        raise UnfoldedError(
            f"where is {where}. Give columns with values, as in where={{users:16}}."
        )
    for column, wanted in (where or {}).items():
        found = dict.fromkeys(str(row[column]) for row in rows if row.get(column) is not None)
        rows = [row for row in rows if row.get(column) in values.as_list(wanted)]
        if not rows:
            remedy = f"Use any of: {shortened(list(found), 12)}." if found else "No row has it."
            raise UnfoldedError(f"No row is left with {column}={wanted}. {remedy}")
    return rows


def _snr_column(rows: Sequence[Row]) -> str:
    """The first measure of the SNR that all runs have."""
    runs = grouped(rows, [RUN])
    filled = [{name for row in run for name in SNRS if row.get(name) is not None} for run in runs]
    shared = (name for name in SNRS if all(name in names for names in filled))
    return next(shared, "snr_db")


def _varying_size(rows: Sequence[Row]) -> str:
    curves = grouped(rows, ["detector"])
    sizes = ("users", "antennas", "layers", "qam", "channel")
    varying = (size for size in sizes if any(len(grouped(curve, [size])) > 1 for curve in curves))
    return next((size for size in varying if all(size in row for row in rows)), "detector")


def _check_size(groups: Mapping[str, Sequence[Series]]) -> None:
    labels = list(dict.fromkeys(series.label for found in groups.values() for series in found))
    for things, names in (("curves", labels), ("panels", list(groups))):
        if len(names) > MOST_CURVES:
            raise UnfoldedError(
                f"That would be {len(names)} {things}, such as '{names[0]}'. Keep some rows only, "
                "as with where={snr_db:10}, or draw y=required_snr_db."
            )


def _warn_of_gaps(found: Sequence[Series], target: Target) -> None:
    gaps = [row for series in found for row in series.rows if row[REQUIRED] is None]
    unreached = [row for row in gaps if is_unreached(row)]
    too_high = (
        f"The error rate stays above {target} there. That is an error floor, unless you gave "
        "snr_db and it ends too low."
    )
    too_coarse = "Evaluate with that target, at SNRs that lie closer or with more bits."
    others = [row for row in gaps if not is_unreached(row)]
    for rows, advice in ((unreached, too_high), (others, too_coarse)):
        if names := "; ".join(dict.fromkeys(row["detector"] for row in rows)):
            count = counted(len(rows), "point")
            warn(f"The SNR needed was not found at {count}, of {names}. {advice}")


def _table(found: Sequence[Series], x: str, y: str, target: Target, name: str) -> str:
    """The series as LaTeX, with the label tab:NAME."""
    rows = [row for series in found for row in series.rows]
    title = _axis_name(y, target)
    caption = (
        ", ".join([title[:1].upper() + title[1:], *shared_conditions(found, x).values()]) + "."
    )
    if seeds := sorted({row["seeds"] for row in rows if row.get("seeds")}):
        over = f"over {' or '.join(map(str, seeds))} seeds"
        spread = f" A spread is the standard deviation {over}. All saw the same test data."
        caption += f" Learned detectors are averaged {over}." if y == GAIN[0] else spread
    headings = {y: "SNR (dB)" if y == REQUIRED else title}
    with_gains = [row for row in rows if row.get(GAIN[0]) is not None]
    has_one_leader = sum(map(leads, rows)) == 1 and len(grouped(with_gains, [RUN])) == 1
    has_costs = x in ("detector", *COSTS) and y in NEEDED and any(TIME in row for row in rows)
    if (x == "detector" or has_costs) and y in NEEDED and has_one_leader:
        headings[GAIN[0]] = "Extra SNR (dB)"
    if GAIN[0] in headings:
        caption += " The extra SNR is that beyond the reference, with its paired 95% interval."
    if has_costs:
        headings |= {MULTIPLICATIONS: "Complex mult.", TIME: "Time (µs)"}
        caption += (
            " The costs are for one vector, and include the demapper. The times compare "
            "implementations, not only methods: PS-ADMM runs in C, and most others in torch."
        )
        if any(row["detector"] == "MMSE-PIC" for row in rows):
            caption += " MMSE-PIC gets no feedback here, and so is MMSE in C."
        rows = [
            row | {"detector": row["detector"] + " (no LLRs)" * (row.get(SOFT) == "decisions")}
            for row in rows
        ]
    if x == "detector" or has_costs:
        return latex_results.render_by_detector(rows, headings, caption, name)
    curves = {series.label: series.rows for series in found}
    return latex_results.render(curves, x, y, _axis_name(x, target), caption, name)


def _axis_name(column: str, target: Target) -> str:
    """In plain text."""
    if measure := (NEEDED | {GAIN[0]: "Extra SNR"}).get(column):
        return f"{measure} for {target} (dB)"
    return "Eb/N0 (dB)" if column == "ebn0_db" else AXES.get(column, column)
