"""Draws the series of stored results, with a panel for each system."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from unfolded.evaluation.plots import draw_curves, legend_entries
from unfolded.evaluation.results import REQUIRED, is_unreached
from unfolded.evaluation.series import Series
from unfolded.figures import FONT_SIZE, SMALL_FONT_SIZE, add_legend, literal, new_panels, set_title

MARK_HEIGHT = 0.06  # Of the axes.
MARK_STYLE: Any = {"marker": "^", "markerfacecolor": "none", "markersize": 5, "linestyle": "none"}


def draw_figure(
    groups: Mapping[str, Sequence[Series]], x: str, y: str, names: Mapping[str, str], title: str
) -> Axes:
    """A new figure with one legend. Returns its first panel.

    Args:
        groups: The series of each panel, by its title.
        x: The column along the x axis.
        y: The column along the y axis.
        names: By column, the labels of axes that do not have their usual one.
        title: That of the whole figure, if any.
    """
    figure, panels = new_panels(len(groups))
    entries: dict[str, Artist] = {}
    for panel, (heading, found) in zip(panels, groups.items(), strict=True):
        entries |= _draw(panel, found, x, y, names)
        if heading := heading or title:
            set_title(panel, heading)
    if len(panels) > 1:
        ends = [end for panel in panels for end in panel.get_ylim()]
        figure.supylabel(panels[0].get_ylabel(), fontsize=FONT_SIZE)
        x_label, columns = panels[0].get_xlabel(), panels[0].get_gridspec().ncols
        for i, panel in enumerate(panels):
            is_lowest = i + columns >= len(panels)
            panel.set(ylim=(min(ends), max(ends)), ylabel="", xlabel=x_label * is_lowest)
            panel.tick_params(which="both", labelleft=i % columns == 0)
        if title:
            set_title(figure, title)
    labels = [series.label for found in groups.values() for series in found]
    add_legend(panels[0], {label: entries[label] for label in labels if label in entries} | entries)
    return panels[0]


def draw_into(
    panel: Axes, found: Sequence[Series], x: str, y: str, names: Mapping[str, str], title: str
) -> None:
    """All series in a user's axes, with a legend inside. The arguments are as for `draw_figure`."""
    entries = _draw(panel, found, x, y, names)
    if title and not panel.get_title():
        panel.set_title(literal(title, 52), fontsize=FONT_SIZE)
    legend = panel.legend(list(entries.values()), list(entries), fontsize=SMALL_FONT_SIZE)
    for text in legend.get_texts():
        text.set_parse_math(False)


def _draw(
    panel: Axes, found: Sequence[Series], x: str, y: str, names: Mapping[str, str]
) -> dict[str, Artist]:
    """Returns the entries for a legend."""
    labels = {series.label: series.label for series in found}
    rows = [row | {"detector": series.label} for series in found for row in series.rows]
    lines = draw_curves(panel, rows, labels, y, x, {s.label: s.style for s in found})
    entries = legend_entries(labels, lines, [panel])
    if y == REQUIRED and _mark_unreached(panel, found, x):
        entries["target not reached"] = Line2D([], [], color="black", **MARK_STYLE)
    panel.set(xlabel=names.get(x, panel.get_xlabel()), ylabel=names.get(y, panel.get_ylabel()))
    if x == "detector":  # The legend names them.
        panel.set_xticks([])
    return entries


def _mark_unreached(panel: Axes, found: Sequence[Series], x: str) -> bool:
    """A triangle above all curves for each point that stays above the target, if there is any."""
    taken: Counter[Any] = Counter()
    at: Any
    for series in found:
        for place in (row.get(x) for row in series.rows if is_unreached(row)):
            height = 0.96 - MARK_HEIGHT * taken[place]
            at, transform = place, panel.get_xaxis_transform()
            if place is None:  # A baseline that would have been a level line.
                at, transform = 0.02, panel.transAxes
            colour = series.style["color"]
            panel.plot([at], [height], color=colour, transform=transform, **MARK_STYLE)
            taken[place] += 1
    if taken:
        low, high = panel.get_ylim()
        share = max(0.97 - MARK_HEIGHT * max(taken.values()), 0.5)
        panel.set_ylim(low, low + (high - low) / share)
    return bool(taken)
