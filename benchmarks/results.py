"""Measures the shipped tables, and writes docs/results.csv, its figures and its page's tables.

Usage: python benchmarks/results.py FOLDER. Runs that have finished in FOLDER are not repeated.
"""

import re
import sys
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from cases import CASES, PUBLISHED, Curves, measure
from joblib import Parallel, delayed

from unfolded.evaluation.monte_carlo import Row
from unfolded.evaluation.plots import draw_curves
from unfolded.evaluation.statistics import crossing
from unfolded.evaluation.summary import required_snr
from unfolded.figures import new_figure, render
from unfolded.files import csv_text, write_atomic

DOCS = Path(__file__).parents[1] / "docs"
ON_CHANNELS = {
    "adaptive_x1": "adaptive",
    "adaptive_x4": "4 branches",
    "adaptive_x16": "16 branches",
    "ps_admm": "PS-ADMM",
    "sionna_ep": "EP",
    "sionna_kbest": "K-best",
    "vamp": "VAMP",
    "mmse": "MMSE",
}
ON_PAPER = {
    "learned": "learned, 10",
    "learned_30": "learned, 30",
    "fixed": "paper, 30",
    "fixed_tuned": "tuned, 30",
    "adaptive": "adaptive, 10",
    "vamp": "VAMP",
    "admm": "ADMM",
    "mmse": "MMSE",
}

Group = dict[str, Curves]


def csv_rows(cases: Mapping[str, Curves]) -> Iterator[Row]:
    """Where each curve crosses a BER, and the BER at the SNRs that look for a floor."""
    for case, curves in cases.items():
        for name, curve in curves.items():
            about = {"case": case, "detector": name.removesuffix(" floor")}
            if name.endswith(" floor"):
                for row in curve:
                    yield about | {key: row[key] for key in ("ber", "snr_db", "bits", "bit_errors")}
                continue
            for target in (1e-3, 1e-4):
                found = {k: v and round(v, 2) for k, v in required_snr(curve, target).items()}
                yield about | {"ber": target, **found, "parameters": curve[0]["parameters"]}


def snr(curve: Sequence[Row] | None, rate: str = "ber") -> str:
    if curve is None:
        return ""
    found = crossing([row["snr_db"] for row in curve], [row[rate] for row in curve], 1e-3)
    return "never" if found is None else f"{found:.2f}"


def markdown(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in [header, ["---"] * len(header), *rows])


def snr_table(title: str, group: Group, columns: Mapping[str, str]) -> str:
    rows = [[case, *(snr(curves.get(name)) for name in columns)] for case, curves in group.items()]
    return markdown([title, *columns.values()], rows)


def plot(name: str, group: Group, labels: Mapping[str, str], columns: int, span: float) -> None:
    rows = -(-len(group) // columns)
    figure, panels = new_figure(rows, columns, (max(3.7, 5.6 / columns), 3.1 + 0.5 / rows))
    for panel, (case, curves) in zip(panels, group.items(), strict=False):
        draw_curves(panel, [row for key in labels for row in curves.get(key, [])], labels)
        left, right = panel.get_xlim()
        panel.set(xlim=(left, min(right, left + span)), ylim=(1e-5, 0.3))
        panel.set_title(case, fontsize=10)
    for panel in panels[len(group) :]:
        panel.set_visible(False)
    handles = panels[0].get_legend_handles_labels()
    figure.legend(
        *handles, loc="outside lower center", ncols=min(8, 3 * columns), fontsize=8, frameon=False
    )
    write_atomic(DOCS / f"figures/{name}.png", render(figure))


def main(folder: Path) -> None:
    parallel = Parallel(n_jobs=-1, batch_size=1)  # Its workers share the cores among themselves.
    groups: dict[str, Group] = {}
    for name, curves in zip(
        CASES, parallel(delayed(measure)(folder, n) for n in CASES), strict=True
    ):
        kind, _, case = name.partition(" ")
        groups.setdefault("paper" if kind == "adaptive" else kind, {}).setdefault(case, {}).update(
            curves
        )
    paper, channels = groups["paper"], groups["channel"]
    write_atomic(DOCS / "results.csv", csv_text(list(csv_rows(channels | paper))))

    plot("channels", channels, ON_CHANNELS, 2, 30)
    lead = {"learned": "learned, 10 layers", "learned_30": "learned, 30 layers"}
    lead |= {
        "fixed_same_depth": "the paper's, 10 iterations",
        "fixed": "the paper's, 30 iterations",
    }
    lead |= {"mmse": "MMSE", "vamp": "VAMP"}
    plot("ber", {"PS-ADMM at 128x128, 16-QAM": paper["128x128 16-QAM"]}, lead, 1, 20)
    learned = ["adaptive_x1", "adaptive_x4", "adaptive_x16", "oampnet2"]
    published = [
        [
            case,
            f"{PUBLISHED[case][0]:.2f}, {PUBLISHED[case][1]}",
            *(snr(curves.get(n), "ser") for n in learned),
        ]
        for case, curves in groups["published"].items()
    ]
    deep = {case: curves for case, curves in paper.items() if "adaptive_30" in curves}
    tables = {
        "channels": snr_table("channels", channels, ON_CHANNELS),
        "paper": snr_table("system", paper, ON_PAPER),
        "deep": snr_table("system", deep, {"adaptive_30": "adaptive, 30"}),
        "published": markdown(
            ["system", "published", "adaptive", "4 branches", "16 branches", "our OAMP-Net2"],
            published,
        ),
    }
    page = (DOCS / "results.md").read_text("utf-8")
    for name, table in tables.items():
        page = re.sub(rf"(<!-- {name} -->\n\n)(\|.*\n)*", rf"\g<1>{table}\n", page)
    write_atomic(DOCS / "results.md", page)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
