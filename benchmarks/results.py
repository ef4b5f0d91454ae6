"""Runs the evaluations behind docs/results.md in a folder, and writes that page from their output.

Usage: python benchmarks/results.py FOLDER. Runs that have finished in FOLDER are not repeated.
"""

import csv
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path

from joblib import Parallel, delayed

from unfolded.evaluation.monte_carlo import Row
from unfolded.evaluation.summary import by, format_snr, required_snr
from unfolded.files import write_atomic
from unfolded.models.ps_admm.paper import PARAMETERS
from unfolded.system import System

ROOT = Path(__file__).parents[1]
COLUMNS = {
    "learned": "learned, 10",
    "learned_30": "learned, 30",
    "fixed_same_depth": "paper, 10",
    "fixed": "paper, 30",
    "fixed_tuned": "tuned, 30",
    "mmse": "MMSE",
    "admm": "ADMM",
    "vamp": "VAMP",
}
PAIRS = {10: ("learned", "fixed_same_depth"), 30: ("learned_30", "fixed")}
GAP_BERS = (5e-2, 2e-2, 1e-2, 1e-3, 1e-4)
HARDEST = System(128, 128, 64)  # Its errors come in the largest bursts, so it gets more data.
VARIANTS = {
    System(128, 128, 16): ("seed=1", "seed=2", "estimator=backprop", "share_rho=true"),
    System(128, 128, 64): ("seed=1", "seed=2"),
}
PAGE = """\
# Results

`make results` writes this page from the output of `evaluate.py`.

The shipped tables are measured on i.i.d. Rayleigh channels from the test stream, without coding.
Figures are SNRs in dB with 95% intervals, interpolated between points 1 or 2 dB apart. A point has
4,000 bit errors or 6·10⁶ bits, and on 128x128 64-QAM at least 1,500 channels. A `?` marks an end of
an interval that the counts do not bound.

"Paper" is fixed PS-ADMM with the paper's parameters, and "tuned" is fixed PS-ADMM with the one
(ρ, α) that our trainer finds. The number is that of layers or iterations. ADMM projects onto
the constellation (30 iterations), and VAMP is expectation propagation with one variance (20). Both
are tuned on validation data. The arithmetic is single precision, whose rounding gives MMSE a floor
on square systems above 55 dB.

## SNR at BER 1e-3

{at_1e3}

## SNR at BER 1e-4

{at_1e4}

## Away from the training range

The BER is measured 10 and 20 dB above each table's 1e-3 point, on 2·10⁷ bits each (2·10⁸ on
128x128 64-QAM). "Worst gap" is the most that the table trails the paper's parameters at the same
depth, over the BERs {gap_bers}. A negative gap is a lead at all of them.

{floors}

## Estimators, seeds and a shared ρ

Each row is `python train.py` with 10 layers and one setting changed.

{variants}
"""


def run(script: str, folder: Path, result: str, arguments: str) -> Path:
    if not (folder / result).exists():
        command = [
            sys.executable,
            ROOT / f"{script}.py",
            *arguments.split(),
            f"output_dir={folder}",
        ]
        subprocess.run(list(map(str, command)), check=True)
    return folder / result


def evaluate(folder: Path, arguments: str) -> dict[str, list[Row]]:
    numeric = ("snr_db", "ber", "ber_low", "ber_high")
    with run("evaluate", folder, "results.csv", arguments).open(newline="") as stream:
        rows = [row | {key: float(row[key]) for key in numeric} for row in csv.DictReader(stream)]
    return by(rows, "detector")


def curve_budget(system: System) -> str:
    channels = " budget.min_channels=1500" if system == HARDEST else ""
    return f"budget.max_bits=6e6 budget.vectors_per_channel=16{channels}"


def floor_budget(system: System) -> str:
    return f"budget.max_bits={2e8 if system == HARDEST else 2e7} budget.vectors_per_channel=32"


def measure_system(folder: Path, system: System) -> tuple[dict[str, list[Row]], list[list[str]]]:
    """The curves of all detectors, and a row of floors for each depth."""
    sizes = f"users={system.users} qam={system.qam}"
    folder /= f"{system.users}-{system.qam}"
    detectors = f"detectors=[{','.join(COLUMNS)}]"
    curves = evaluate(folder / "curves", f"{sizes} {detectors} {curve_budget(system)}")
    floors = []
    for layers, (learned, fixed) in PAIRS.items():
        snr = required_snr(curves[learned], 1e-3)["snr_db"]
        far = f"detectors=[{learned}] snr_db=[{snr + 10:.1f},{snr + 20:.1f}]"
        points = evaluate(folder / f"floor-{layers}", f"{sizes} {far} {floor_budget(system)}")[
            learned
        ]
        cells = [f"{row['ber']:.1e}" if row["ber"] else "no errors" for row in points]
        needed = (
            [required_snr(curves[n], b)["snr_db"] for n in (learned, fixed)] for b in GAP_BERS
        )
        gap = max(ours - theirs for ours, theirs in needed if None not in (ours, theirs))
        floors.append([str(system), str(layers), *cells, f"{gap:+.2f}"])
    return curves, floors


def measure_variant(folder: Path, system: System, setting: str) -> list[Row]:
    folder /= f"{system.users}-{system.qam}-{setting.replace('=', '-')}"
    table = run("train", folder, "table.json", f"users={system.users} qam={system.qam} {setting}")
    return evaluate(folder, f"table={table} detectors=[learned] {curve_budget(system)}")["learned"]


def markdown(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in [header, ["---"] * len(header), *rows])


def snr_cells(curve: list[Row], *targets: float) -> list[str]:
    return [format_snr(required_snr(curve, target)) for target in targets]


def main(folder: Path) -> None:
    variants = [(system, setting) for system, settings in VARIANTS.items() for setting in settings]
    parallel = Parallel(n_jobs=-1, batch_size=1)  # Its workers share the cores among themselves.
    slowest_first = list(PARAMETERS)[::-1]
    outcomes = parallel(delayed(measure_system)(folder, system) for system in slowest_first)
    trained = parallel(delayed(measure_variant)(folder, *variant) for variant in variants)
    measured = dict(zip(PARAMETERS, outcomes[::-1], strict=True))

    def at(target: float) -> str:
        rows = [
            [str(system), *(snr_cells(curves[name], target)[0] for name in COLUMNS)]
            for system, (curves, _) in measured.items()
        ]
        return markdown(["system", *COLUMNS.values()], rows)

    rows = [
        [str(system), "none (the shipped table)", *snr_cells(curves["learned"], 1e-3, 1e-4)]
        for system, (curves, _) in measured.items()
        if system in VARIANTS
    ]
    rows += [
        [str(system), f"`{setting}`", *snr_cells(curve, 1e-3, 1e-4)]
        for (system, setting), curve in zip(variants, trained, strict=True)
    ]
    page = PAGE.format(
        at_1e3=at(1e-3),
        at_1e4=at(1e-4),
        gap_bers=", ".join(f"{ber:g}" for ber in GAP_BERS),
        floors=markdown(
            ["system", "layers", "BER at +10 dB", "BER at +20 dB", "worst gap (dB)"],
            [row for _, floors in measured.values() for row in floors],
        ),
        variants=markdown(
            ["system", "change", "BER 1e-3", "BER 1e-4"], sorted(rows, key=lambda row: row[0])
        ),
    )
    write_atomic(ROOT / "docs" / "results.md", page)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
