"""The docs' plots of error rates, from the same curves as their tables."""

from collections.abc import Mapping
from pathlib import Path

from matplotlib.artist import Artist
from pages import DOCS
from result_tables import ON_BASELINES, ON_CHANNELS
from runs import Curves, folder_of

from unfolded.evaluation.plots import draw_curves, legend_entries
from unfolded.figures import COLUMN, PAGE, add_legend, new_figure, render, set_title
from unfolded.files import write_atomic
from unfolded.models.ps_admm.paper import PARAMETERS

Group = dict[str, Curves]

ON_MAIN_JOB = {
    "learned": "learned, 10 layers",
    "learned_30": "learned, 30 layers",
    "fixed_tuned_same_depth": "fixed, tuned, 10 iterations",
    "fixed_tuned": "fixed, tuned, 30 iterations",
    "fixed": "the paper's, 30 iterations",
    "mmse": "MMSE",
    "vamp": "VAMP",
}
ON_PAPER = {name: ON_MAIN_JOB[name] for name in ("learned", "learned_30", "vamp")} | ON_BASELINES
# The plots that a case's own run draws: the case, and the file in its folder.
COPIED = {
    "stress": ("stress any system, 10 layers", "stress.png"),
    "slot": ("slot rounds", "slot.png"),
    "slot_stress": ("study slot stress", "slot_stress.png"),
    "penalties": ("study penalties", "penalties.png"),
    "convergence": ("study convergence", "convergence.png"),
    "depth": ("study depth", "depth.png"),
    "denoised": ("denoiser 128x64 16-QAM", "mine/ber.png"),
    "denoised_layers": ("denoiser 128x64 16-QAM", "mine/layers/layers.png"),
}


def write_figures(folder: Path, found: Group) -> None:
    """Those whose cases were all measured."""

    def draw(
        name: str, panels: Mapping[str, list[str]], labels: Mapping[str, str], span_db: float
    ) -> None:
        if all(case in found for cases in panels.values() for case in cases):
            group = {
                title: {key: curve for case in cases for key, curve in found[case].items()}
                for title, cases in panels.items()
            }
            plot(name, group, labels, span_db)

    pairs = {case: [f"channel {case}", f"fixed {case}"] for case in ("UMi 64x16", "8x8")}
    draw("channels", pairs, ON_CHANNELS, 30)
    main_job = [f"{kind} 128x128 16-QAM" for kind in ("paper", "tuned", "rivals")]
    draw("ber", {"PS-ADMM at 128x128, 16-QAM": main_job}, ON_MAIN_JOB, 20)
    kinds = ("paper", "rivals", "baselines")
    draw("paper_ber", {str(s): [f"{kind} {s}" for kind in kinds] for s in PARAMETERS}, ON_PAPER, 32)
    for name, (case, file) in COPIED.items():
        if case in found:
            write_atomic(
                DOCS / f"figures/{name}.png", (folder_of(folder, case) / file).read_bytes()
            )


def plot(name: str, group: Group, labels: Mapping[str, str], span_db: float) -> None:
    columns = min(len(group), 4)
    rows = -(-len(group) // columns)
    figure, panels = new_figure(rows, columns, (min(COLUMN, PAGE / columns), 2.0 + 0.7 / rows))
    entries: dict[str, Artist] = {}
    for panel, (case, curves) in zip(panels, group.items(), strict=True):
        lines = draw_curves(panel, [row for key in labels for row in curves.get(key, [])], labels)
        entries |= legend_entries(labels.values(), lines, [])
        left, right = panel.get_xlim()
        panel.set(xlim=(left, min(right, left + span_db)), ylim=(1e-5, 0.3))
        set_title(panel, case)
    add_legend(panels[0], entries | legend_entries([], [], panels))
    write_atomic(DOCS / f"figures/{name}.png", render(figure))
