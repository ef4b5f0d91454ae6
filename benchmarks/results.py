"""Measures the shipped tables, and writes docs/results.csv, the docs' figures and their tables.

Usage: python benchmarks/results.py FOLDER [PATTERN ...]. A pattern such as 'stress *' measures only
the cases that it matches, and the others keep their rows. Runs that have finished in FOLDER are not
repeated.
"""

import csv
import re
import sys
from collections.abc import Iterator, Mapping, Sequence
from fnmatch import fnmatch
from pathlib import Path

from cases import CASES, PUBLISHED, Curves, folder_of, measure
from joblib import Parallel, delayed
from slots import OTHER_SLOTS, WITH_PRIORS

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
    "adaptive_p8": "8 paths",
    "ps_admm": "PS-ADMM",
    "sphere": "sphere",
    "kbest": "K-best",
    "sionna_ep": "EP",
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

ON_PUBLISHED = {
    "adaptive_x1": "adaptive",
    "adaptive_x4": "4 branches",
    "adaptive_x16": "16 branches",
    "oampnet2": "our OAMP-Net2",
}
ON_TEXTBOOK = {"default": "our default", "log": "per-layer MSE", "tuned": "the best weighting"}
ON_GEPNET = {
    "gepnet": "our GEPNet",
    "ep": "EP",
    "adaptive_p8": "adaptive, 8 paths",
    "kbest": "K-best",
}
ON_SEARCH = {
    "adaptive_p8": "10 layers, 8 paths",
    "adaptive_0_p8": "no layers, 8 paths",
    "kbest_p8": "8 alone",
    "adaptive_0_p4": "no layers, 4 paths",
    "kbest_p4": "4 alone",
    "kbest": "64 alone",
}
OF_SLOTS = {
    **{f"snr_db{edge}": f"required_db{edge}" for edge in ("", "_low", "_high")},
    **{f"behind_db{edge}": f"gain_db{edge}" for edge in ("", "_low", "_high")},
    "parameters": "parameters",
}
ON_ESTIMATES = {
    "": "Wiener filter",
    "_interpolated": "LMMSE interpolator",
    "_2rounds": "2 rounds",
    "_4rounds": "4 rounds",
}
ON_PATHS = {
    "adaptive_p8": "10 layers, 8 paths",
    "adaptive_0_p8": "no layers, 8 paths",
    "kbest_p8": "8 alone",
    "adaptive": "10 layers",
    "kbest": "64 alone",
    "ep": "EP",
    "mmse": "MMSE",
}
SHOWN_WITH = {"rivals": "paper", "adaptive": "paper", "oampnet2": "published"}

Group = dict[str, Curves]


def csv_rows(name: str, curves: Curves) -> Iterator[Row]:
    """Where each curve crosses an error rate, and the BER at the SNRs that look for a floor."""
    kind, _, case = name.partition(" ")
    for detector, curve in curves.items():
        about = {"kind": kind, "case": case, "detector": detector.removesuffix(" floor")}
        if kind == "stress":
            yield about | {
                "systems": len({row["system"] for row in curve}),
                "losses": len({row["system"] for row in curve if row["loses"] == "True"}),
                "least_gain": round(min(float(row["information_gain"]) for row in curve), 3),
            }
        elif kind == "slot":
            yield (
                about
                | {"bler": 0.1}
                | {key: _number(curve[0][old]) for key, old in OF_SLOTS.items()}
            )
        elif kind == "gepnet":
            yield about | {key: curve[0][key] for key in ("ser", "snr_db", "bits", "parameters")}
        elif SHOWN_WITH.get(kind, kind) == "published":
            found = crossing([row["snr_db"] for row in curve], [row["ser"] for row in curve], 1e-3)
            yield about | {"ser": 1e-3, "snr_db": found and round(found, 2)}
        elif detector.endswith(" floor"):
            for row in curve:
                yield about | {key: row[key] for key in ("ber", "snr_db", "bits", "bit_errors")}
        else:
            for target in (1e-3, 1e-4):
                snrs = {k: v and round(v, 2) for k, v in required_snr(curve, target).items()}
                yield about | {"ber": target, **snrs, "parameters": curve[0]["parameters"]}


def stored() -> list[Row]:
    with (DOCS / "results.csv").open(newline="", encoding="utf-8") as stream:
        rows: list[Row] = list(csv.DictReader(stream))
    # As text, a negative number would be quoted against spreadsheets when it is written again.
    return [{key: _number(text) for key, text in row.items()} for row in rows]


def _number(text: str) -> float | str:
    return float(text) if re.fullmatch(r"-[\d.]+", text) else text


def markdown(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in [header, ["---"] * len(header), *rows])


def snr_cells(rows: list[Row], kind: str, columns: Mapping[str, str]) -> list[list[str]]:
    """A line for each case that has any of these detectors."""
    cases: dict[str, dict[str, str]] = {}
    for row in rows:
        detector = "sionna_ep" if row["detector"] == "ep" else row["detector"]
        wanted = SHOWN_WITH.get(row["kind"], row["kind"]) == kind and detector in columns
        if wanted and "0.001" in (row["ber"], row["ser"]) and not row["bits"]:
            shown = f"{float(row['snr_db']):.2f}" if row["snr_db"] else "never"
            cases.setdefault(row["case"], {})[detector] = shown
    return [[case, *(found.get(name, "") for name in columns)] for case, found in cases.items()]


def losses(row: Row) -> str:
    return f"{row['losses']} of {row['systems']} ({float(row['least_gain']):+.3f})"


def slot_tables(rows: list[Row]) -> dict[str, str]:
    """A cell has an SNR, and if `paired` its interval from that of its case's first detector."""
    found = {(row["case"], row["detector"]): row for row in rows if row["kind"] == "slot"}
    cases = {case for case, _ in found}

    def cell(case: str, detector: str, paired: bool = True) -> str:
        if not (row := found.get((case, detector))):
            return ""
        if not row["snr_db"]:
            return "never"
        edges = [row[f"behind_db_{edge}"] for edge in ("low", "high")]
        low, high = ("?" if edge == "" else f"{float(edge):+.2f}" for edge in edges)
        leads = row["behind_db"] != "" and float(row["behind_db"]) == 0
        shown = paired and not leads and (low, high) != ("?", "?")
        return f"{float(row['snr_db']):.2f}" + (f" ({low} to {high})" if shown else "")

    def estimates(case: str, name: str, suffixes: Sequence[str]) -> list[str]:
        estimated = [cell(case, name + suffix) for suffix in suffixes]
        return [*estimated, cell(case, f"perfect {name}", paired=False)]

    with_rounds = ["", "_2rounds", "_4rounds"]
    rounds = [
        [label, *estimates("rounds", name, list(ON_ESTIMATES))]
        for name, label in (("adaptive", "adaptive"), ("mmse", "MMSE"))
    ]
    rounds += [
        ["adaptive, three passes", *estimates("three passes", "adaptive", list(ON_ESTIMATES))]
    ]
    learning = [
        [label, *(cell("learning", f"learned{number}{suffix}") for suffix in with_rounds[1:])]
        for number, label in ((1, "learned"), (2, "defaults"))
    ]
    others = [
        [case, *estimates(case, "adaptive", with_rounds)] for case in OTHER_SLOTS if case in cases
    ]
    paths = [
        [case.partition(", ")[2], *(cell(case, f"perfect {name}") for name in ON_PATHS)]
        for case in dict.fromkeys(case for case, _ in found if case.startswith("paths"))
    ]
    return {
        "rounds": markdown(["detector", *ON_ESTIMATES.values(), "perfect CSI"], rounds),
        "learning": markdown(["numbers", "2 rounds", "4 rounds"], learning),
        "other slots": markdown(
            ["slot", "no rounds", "2 rounds", "4 rounds", "perfect CSI"], others
        ),
        "feedback": markdown(
            ["MMSE-PIC", "adaptive", "adaptive, 8 paths"],
            [[cell("feedback", f"perfect {name}") for name in WITH_PRIORS]],
        ),
        "paths": markdown(["slot", *ON_PATHS.values()], paths),
    }


def write_pages(rows: list[Row]) -> None:
    def snr_table(kind: str, columns: Mapping[str, str]) -> str:
        return markdown(["system", *columns.values()], snr_cells(rows, kind, columns))

    published = [
        [case, f"{PUBLISHED[case][0]:.2f}, {PUBLISHED[case][1]}", *cells]
        for case, *cells in snr_cells(rows, "published", ON_PUBLISHED)
    ]
    cells = {(row["case"], row["detector"]): losses(row) for row in rows if row["kind"] == "stress"}
    stress = [
        [case, name.partition("_p")[2] or "0", cell, cells[case, f"{name} impaired"]]
        for (case, name), cell in cells.items()
        if not name.endswith("impaired")
    ]
    rates = {row["detector"]: f"{float(row['ser']):.4f}" for row in rows if row["kind"] == "gepnet"}
    tables = {
        "search": snr_table("search", ON_SEARCH),
        "textbook": snr_table("textbook", ON_TEXTBOOK),
        "gepnet": markdown(list(ON_GEPNET.values()), [[rates.get(name, "") for name in ON_GEPNET]]),
        "channels": snr_table(
            "channel", {k: v for k, v in ON_CHANNELS.items() if k != "adaptive_p8"}
        ),
        "paper": snr_table("paper", ON_PAPER),
        "deep": snr_table("paper", {"adaptive_30": "adaptive, 30"}),
        "published": markdown(["system", "published", *ON_PUBLISHED.values()], published),
        "stress": markdown(["tables for", "paths", "losses, ideal", "losses, impaired"], stress),
    }
    for path in DOCS.glob("*.md"):
        page = before = path.read_text("utf-8")
        for name, table in (tables | slot_tables(rows)).items():
            page = re.sub(rf"(<!-- {name} -->\n\n)(\|.*\n)*", rf"\g<1>{table}\n", page)
        if page != before:
            write_atomic(path, page)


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
        *handles, loc="outside lower center", ncols=min(5, 3 * columns), fontsize=8, frameon=False
    )
    write_atomic(DOCS / f"figures/{name}.png", render(figure))


def write_figures(folder: Path, found: Group) -> None:
    """Those whose cases were all measured."""
    channels = ["channel UMi 64x16", "channel 8x8"]
    if all(name in found for name in channels):
        plot("channels", {n.partition(" ")[2]: found[n] for n in channels}, ON_CHANNELS, 2, 30)
    if all(f"{kind} 128x128 16-QAM" in found for kind in ("paper", "rivals")):
        labels = {
            "learned": "learned, 10 layers",
            "learned_30": "learned, 30 layers",
            "fixed_same_depth": "the paper's, 10 iterations",
            "fixed": "the paper's, 30 iterations",
            "mmse": "MMSE",
            "vamp": "VAMP",
        }
        curves = found["paper 128x128 16-QAM"] | found["rivals 128x128 16-QAM"]
        plot("ber", {"PS-ADMM at 128x128, 16-QAM": curves}, labels, 1, 20)
    for name, stem in (("stress any system, 10 layers", "stress"), ("slot rounds", "slot")):
        if name in found:
            figure = (folder_of(folder, name) / f"{stem}.png").read_bytes()
            write_atomic(DOCS / f"figures/{stem}.png", figure)


def main(folder: Path, patterns: Sequence[str]) -> None:
    names = [name for name in CASES if any(fnmatch(name, pattern) for pattern in patterns)]
    if not names:
        sys.exit(f"No case matches. They are: {'; '.join(CASES)}")
    parallel = Parallel(n_jobs=-1, batch_size=1)  # Its workers share the cores among themselves.
    found = dict(zip(names, parallel(delayed(measure)(folder, n) for n in names), strict=True))
    rows: list[Row] = []
    earlier = stored()
    for name in CASES:
        if name in found:
            rows += csv_rows(name, dict(sorted(found[name].items())))
        else:
            rows += [row for row in earlier if f"{row['kind']} {row['case']}" == name]
    write_atomic(DOCS / "results.csv", csv_text(rows))
    write_pages(stored())
    write_figures(folder, found)


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2:] or ["*"])
