"""Measures the shipped tables, and writes docs/results.csv and the docs' figures and tables.

Usage: python benchmarks/results.py FOLDER [CHOICE ...]. A choice is a page, such as `paper`, or a
pattern for cases, such as 'stress *'. Cases that are not chosen keep their rows. Runs that have
finished in FOLDER are not repeated, so empty it after a change to the code or the tables.
"""

import sys
from collections.abc import Iterator, Sequence
from fnmatch import fnmatch
from pathlib import Path

import cases
import neural_rx
import slots
import studies
from joblib import Parallel, delayed
from pages import RESULTS, stored, write_tables
from result_figures import write_figures
from result_tables import tables_of
from runs import Curves, folder_of

from unfolded.evaluation.monte_carlo import Row
from unfolded.evaluation.statistics import crossing
from unfolded.evaluation.summary import required_snr
from unfolded.files import csv_text, write_atomic

# A case's first word is its kind.
CASES = cases.CASES | slots.CASES | studies.CASES
CASES["coded neural receiver"] = neural_rx.block_errors
OF_PAGES = {
    "README": ["channel UMi 64x16", "channel 8x8", "fixed *"]
    + [f"{kind} 128x128 16-QAM" for kind in ("paper", "tuned", "rivals", "adaptive")],
    "results": [
        *("channel *", "search *", "stress *", "published *", "oampnet2 *", "gepnet *"),
        *("textbook *", "options *", "paper *", "tuned *", "rivals *", "adaptive *"),
        *("fixed *", "coded *rate*"),
    ],
    "paper": ["paper *", "rivals *", "baselines *"]
    + [f"study {name}" for name in ("penalties", "convergence", "depth")],
    "networks": ["denoiser *"],
    "reference": ["study signs"],
    "sionna": ["slot paths*", "slot feedback"],
    "estimation": ["slot rounds", "coded neural receiver", "study slot stress"],
    "table-format": ["study table bits"],
    "kernel": ["study signal bits", "slot bit-true"],
}
# The columns of a coded curve in results.csv, and in its study's own file.
OF_CODES = {
    **{f"snr_db{edge}": f"required_db{edge}" for edge in ("", "_low", "_high")},
    **{f"behind_db{edge}": f"gain_db{edge}" for edge in ("", "_low", "_high")},
    "parameters": "parameters",
}


def csv_rows(name: str, curves: Curves) -> Iterator[Row]:
    """Where each curve crosses an error rate, and the BER at the SNRs that look for a floor."""
    kind, _, case = name.partition(" ")
    for detector, curve in curves.items():
        about = {"kind": kind, "case": case, "detector": detector.removesuffix(" floor")}
        if kind in ("study", "stress"):
            yield about | curve[0]
        elif kind in ("slot", "coded"):
            needed = {key: curve[0][own] for key, own in OF_CODES.items()}
            yield about | {"bler": 0.1} | needed
        elif kind == "gepnet":
            yield about | {key: curve[0][key] for key in ("ser", "snr_db", "bits", "parameters")}
        elif kind in ("published", "oampnet2"):
            found = crossing([row["snr_db"] for row in curve], [row["ser"] for row in curve], 1e-3)
            yield about | {"ser": 1e-3, "snr_db": found and round(found, 2)}
        elif detector.endswith(" floor"):
            for row in curve:
                yield about | {key: row[key] for key in ("ber", "snr_db", "bits", "bit_errors")}
        else:
            for target in (1e-3, 1e-4):
                snrs = {k: v and round(v, 2) for k, v in required_snr(curve, target).items()}
                nearest = next((row for row in curve if row["ber"] <= target), curve[-1])
                yield about | {"ber": target, **snrs, "parameters": nearest["parameters"]}


def chosen(choices: Sequence[str]) -> list[str]:
    names = set()
    for choice in choices:
        patterns = OF_PAGES.get(choice, [choice])
        matches = {name for name in CASES for pattern in patterns if fnmatch(name, pattern)}
        if not matches:
            sys.exit(
                f"{choice} is no page, and matches no case.\n"
                f"Pages: {', '.join(OF_PAGES)}\nCases: {'; '.join(CASES)}"
            )
        names |= matches
    if cases.MEASURED_CASE in names and not cases.MEASURED:
        print(f"'{cases.MEASURED_CASE}' keeps its rows. To measure it, set MEASURED to its folder.")
        names.remove(cases.MEASURED_CASE)
    return [name for name in CASES if name in names]


def measure(root: Path, name: str) -> Curves:
    return CASES[name](folder_of(root, name))


def main(folder: Path, choices: Sequence[str]) -> None:
    names = chosen(choices)
    parallel = Parallel(n_jobs=-1, batch_size=1)  # Its workers share the cores among themselves.
    found = dict(zip(names, parallel(delayed(measure)(folder, n) for n in names), strict=True))
    rows: list[Row] = []
    earlier = stored(RESULTS)
    for name in CASES:
        if name in found:
            rows += csv_rows(name, dict(sorted(found[name].items())))
        else:
            rows += [row for row in earlier if f"{row['kind']} {row['case']}" == name]
    write_atomic(RESULTS, csv_text(rows))
    write_tables(tables_of(stored(RESULTS)))
    write_figures(folder, found)


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    main(Path(sys.argv[1]).absolute(), sys.argv[2:] or ["*"])
