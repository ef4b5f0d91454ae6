"""Figures fit a journal's column, read in grey, and have fonts that publishers accept."""

import math
from itertools import combinations

import matplotlib
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.colors import to_rgb
from papers import font_types
from support import needs

import unfolded
from unfolded.evaluation.plots import STYLES, distinct, style_of
from unfolded.training.plots import plot_table

LABELS = {"learned": "learned PS-ADMM, 10 layers", "fixed": "fixed PS-ADMM, tuned, 30 iterations"}
LABELS |= {"admm": "ADMM", "mmse": "MMSE"}


def rows(users, names=LABELS, **columns):
    return [
        {"detector": name, "label": LABELS.get(name), "users": users, "snr_db": snr} | columns
        | {"ber": 0.1 ** (snr - i / 4)}
        for i, name in enumerate(names)
        for snr in (1, 2, 3)
    ]  # fmt: skip


def looks(panel):
    return {
        line.get_label(): (line.get_color(), line.get_marker(), line.get_linestyle())
        for line in panel.lines
    }


def test_each_system_has_a_panel_and_all_share_a_small_legend():
    ours = rows(4, channel="umi") + rows(8, ["admm", "mmse"], channel="umi")
    first = unfolded.plot(ours + rows(None, ["published"]))
    figure = first.figure
    assert [panel.get_title() for panel in figure.axes] == ["4 users, umi", "8 users, umi"]
    assert list(looks(figure.axes[1])) == ["ADMM", "MMSE", "published"]
    assert looks(figure.axes[1]).items() < looks(first).items()
    figure.draw_without_rendering()
    legend = first.get_legend().get_window_extent()
    assert legend.height < figure.bbox.height / 8 and 0 <= legend.x0 < legend.x1 <= figure.bbox.x1
    first.get_legend().set_visible(False)
    assert 0 <= legend.y0 < legend.y1 <= figure.axes[1].get_tightbbox().y0
    assert figure.get_figwidth() * 72.27 <= 252


def test_the_legend_of_a_default_evaluation_has_its_short_labels_beside_the_long_ones():
    fixed = [
        f"fixed PS-ADMM, {how}, {n} iterations" for how in ("paper", "tuned") for n in (10, 30)
    ]
    panel = unfolded.plot(rows(4, ["learned", *fixed, "admm", "mmse"]))
    legend, whole = panel.get_legend().get_window_extent(), panel.figure.bbox
    assert legend.height < 0.22 * whole.height and 0 <= legend.x0 < legend.x1 <= whole.x1


@needs("pdffonts")
def test_a_user_saves_truetype_fonts_and_the_legend_and_keeps_the_settings(tmp_path):
    panel = unfolded.plot(rows(4))
    panel.figure.savefig(tmp_path / "f.pdf")
    assert font_types(tmp_path / "f.pdf") == {"CID TrueType"}
    assert matplotlib.rcParams["pdf.fonttype"] == 3
    assert panel.figure.get_tightbbox().y0 < 0.1


@given(st.lists(st.sampled_from([*STYLES, "mine", "job 1", "job 2"]), max_size=9, unique=True))
def test_no_two_curves_look_alike_in_colour_or_in_grey(names):
    for a, b in combinations(distinct({n: style_of(n, names) for n in names}).values(), 2):
        assert math.dist(to_rgb(a["color"]), to_rgb(b["color"])) > 0.2
        markers = {a["marker"], b["marker"]}
        are_alike = len(markers) == 1 or markers <= set("ohp") or markers <= set("Dd")
        assert not are_alike or a["linestyle"] != b["linestyle"]


def test_level_lines_have_markers_and_the_bound_without_errors_has_a_key():
    points = [row | {"layer": row.pop("snr_db")} for row in rows(4, ["learned"])]
    points[-1] |= {"ber": 0.0, "ber_high": 1e-4}
    levels = [{"detector": name, "users": 4, "layer": None, "ber": 0.05} for name in ("ep", "zf")]
    legend = unfolded.plot(points + levels, x="layer").get_legend()
    assert legend.get_texts()[-1].get_text() == "no errors: upper bound"
    assert len({line.get_marker() for line in legend.get_lines()} - {"None"}) == 4


@pytest.mark.parametrize("kind", ["table", "adaptive"])
def test_a_tables_figure_fits_a_column(request, kind, monkeypatch):
    saved = []
    monkeypatch.setattr("unfolded.training.plots.save_figure", lambda f, _: saved.append(f))
    plot_table(request.getfixturevalue(kind), None)
    assert saved[0].get_figwidth() * 72.27 <= 252 and saved[0].get_figheight() < 8.5
