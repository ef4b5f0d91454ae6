"""The docs' tables of error rates, from the rows of results.csv."""

from collections.abc import Mapping, Sequence

from cases import PUBLISHED
from pages import markdown, rate
from slots import CODED_LINKS, WITH_PRIORS

from unfolded.evaluation.monte_carlo import Row

# Each table's detectors, and the headings of their columns.
ON_CHANNELS = {
    "adaptive_x1": "adaptive",
    "adaptive_x4": "4 branches",
    "adaptive_x16": "16 branches",
    "adaptive_p8": "8 paths",
    "ps_admm": "PS-ADMM",
    "fixed_tuned": "fixed, tuned",
    "admm": "ADMM",
    "sphere": "sphere",
    "kbest": "K-best",
    "sionna_ep": "EP",
    "vamp": "VAMP",
    "mmse": "MMSE",
}
ON_PAPER = {
    "learned": "learned, 10",
    "learned_30": "learned, 30",
    "fixed_tuned_same_depth": "tuned, 10",
    "fixed_tuned": "tuned, 30",
    "fixed": "paper, 30",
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
ON_TEXTBOOK = {"default": "our default", "log": "weights log(1 + k)", "tuned": "the best weighting"}
ON_GEPNET = {
    "gepnet": "our GEPNet",
    "ep": "EP",
    "adaptive_p8": "adaptive, 8 paths",
    "kbest": "K-best",
}
ON_SEARCH = {
    "adaptive_p8": "10 layers, 8 paths",
    "adaptive_0_p8": "no layers, 8 paths",
    "kbest_p8": "K-best, 8 paths",
    "adaptive_0_p4": "no layers, 4 paths",
    "kbest_p4": "K-best, 4 paths",
    "kbest": "K-best, 64 paths",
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
    "kbest_p8": "K-best, 8 paths",
    "adaptive": "10 layers",
    "kbest": "K-best, 64 paths",
    "ep": "EP",
    "mmse": "MMSE",
}
ON_BASELINES = {
    "fixed": "fixed PS-ADMM",
    "admm": "ADMM",
    "admin": "ADMIN",
    "ocd_box": "OCD-BOX",
    "gauss_seidel": "Gauss-Seidel",
    "neumann": "Neumann",
    "mmse": "MMSE",
    "zf": "ZF",
    "bound": "bound",
}
ON_OPTIONS = {
    "default": "default",
    "backprop": "`estimator=backprop`",
    "shared": "`share_rho=true`",
    "longer": "`preset.steps_per_epoch=100`",
}
ON_DENOISER = {
    "learned": "with the denoiser",
    "ps_admm": "learned PS-ADMM",
    "fixed": "the paper's 30 iterations",
}
ON_CODED = {
    "learned1": "learned, 10 layers",
    "learned2": "learned, 5 layers",
    "fixed_tuned_same_depth": "fixed, tuned",
    "sionna_ep": "EP",
    "sionna_lmmse": "LMMSE",
}
# The label, the detector's name at 128x128, and its name on the other systems.
ON_HEADLINE = (
    ("learned PS-ADMM", "learned", "ps_admm"),
    ("fixed PS-ADMM, tuned", "fixed_tuned", "fixed_tuned"),
    ("fixed PS-ADMM, the paper's penalties", "fixed", "fixed"),
    ("ADMM", "admm", "admm"),
    ("adaptive", "adaptive", "adaptive_x1"),
    ("adaptive, 8 paths", "adaptive_p8", "adaptive_p8"),
    ("VAMP", "vamp", "vamp"),
    ("EP", "sionna_ep", "sionna_ep"),
    ("exact search", "sphere", "sphere"),
    ("MMSE", "mmse", "mmse"),
)
# The label, the Eb/N0 that NVIDIA publishes, and our name.
ON_NEURAL_RECEIVER = (
    ("perfect CSI and a tree search, which here is exhaustive", "1.72", "perfect"),
    ("`paths=8, rounds=2`", "", "rounds"),
    ("the same, with the rounds' default factors", "", "defaults"),
    ("with nothing learned: no layers, and a fixed mix of search and MMSE", "", "unlearned"),
    ("their large network", "2.27", ""),
    ("LMMSE channel estimate and K-best", "2.43", ""),
    ("their real-time network", "2.95", ""),
    ("`paths=8`, no rounds", "", "no_rounds"),
    ("least squares, linear interpolation and LMMSE", "4.19", "lmmse"),
)
SATURATING = ("z", "t", "slope", "llr")
# Kinds of case whose detectors stand in the rows of another kind.
SHOWN_WITH = dict.fromkeys(("tuned", "rivals", "baselines", "adaptive"), "paper")
SHOWN_WITH |= {"oampnet2": "published", "fixed": "channel"}


def tables_of(rows: list[Row]) -> dict[str, str]:
    """All tables, by the names under which the pages ask for them."""
    return {
        "headline": headline(rows),
        **snr_tables(rows),
        **slot_tables(rows),
        **study_tables(rows),
        "stress": stress_table(rows),
        "slot stress": slot_stress_table(rows),
    }


def needed_snrs(rows: list[Row], kind: str) -> dict[str, dict[str, float | None]]:
    """By case and detector, the SNR for an error rate of 1e-3."""
    cases: dict[str, dict[str, float | None]] = {}
    for row in rows:
        wanted = SHOWN_WITH.get(row["kind"], row["kind"]) == kind
        if wanted and "0.001" in (row["ber"], row["ser"]) and not row["bits"]:
            detector = "sionna_ep" if row["detector"] == "ep" else row["detector"]
            snr_db = None if row["snr_db"] == "" else float(row["snr_db"])
            cases.setdefault(row["case"], {})[detector] = snr_db
    return cases


def snr_cell(found: Mapping[str, float | None], detector: str, digits: int = 2) -> str:
    if detector not in found:
        return ""
    return "never" if found[detector] is None else f"{found[detector]:.{digits}f}"


def headline(rows: list[Row]) -> str:
    """A line for each detector, and a column for each system."""
    on_channels, on_paper = needed_snrs(rows, "channel"), needed_snrs(rows, "paper")
    lines = [
        [
            label,
            snr_cell(on_paper["128x128 16-QAM"], large, digits=1),
            *(snr_cell(on_channels[case], small, digits=1) for case in ("UMi 64x16", "8x8")),
        ]
        for label, large, small in ON_HEADLINE
    ]
    return markdown(["detector", "i.i.d. 128x128", "UMi 64x16", "i.i.d. 8x8"], lines)


def snr_tables(rows: list[Row]) -> dict[str, str]:
    def lines(kind: str, columns: Mapping[str, str]) -> list[list[str]]:
        """One for each case that has any of these detectors."""
        return [
            [case, *(snr_cell(found, name) for name in columns)]
            for case, found in needed_snrs(rows, kind).items()
            if found.keys() & columns.keys()
        ]

    def table(kind: str, columns: Mapping[str, str]) -> str:
        return markdown(["system", *columns.values()], lines(kind, columns))

    published = [
        [case, f"{PUBLISHED[case][0]:.2f}, {PUBLISHED[case][1]}", *cells]
        for case, *cells in lines("published", ON_PUBLISHED)
    ]
    rates = {row["detector"]: f"{float(row['ser']):.4f}" for row in rows if row["kind"] == "gepnet"}
    return {
        "channels": table("channel", ON_CHANNELS),
        "search": table("search", ON_SEARCH),
        "paper": table("paper", ON_PAPER),
        "baselines": table("paper", ON_BASELINES),
        "textbook": table("textbook", ON_TEXTBOOK),
        "options": table("options", ON_OPTIONS),
        "denoiser": table("denoiser", ON_DENOISER),
        "published": markdown(["system", "published", *ON_PUBLISHED.values()], published),
        "gepnet": markdown(list(ON_GEPNET.values()), [[rates.get(name, "") for name in ON_GEPNET]]),
    }


def stress_table(rows: list[Row]) -> str:
    cells = {
        (row["case"], row["detector"]): (
            f"{row['losses']} of {row['systems']} ({float(row['least_gain']):+.3f})"
        )
        for row in rows
        if row["kind"] == "stress"
    }
    lines = [
        [case, name.partition("_p")[2] or "0", cell, cells[case, f"{name} impaired"]]
        for (case, name), cell in cells.items()
        if not name.endswith("impaired")
    ]
    return markdown(["tables for", "paths", "losses, ideal", "losses, impaired"], lines)


def slot_stress_table(rows: list[Row]) -> str:
    own = [row for row in rows if (row["kind"], row["case"]) == ("study", "slot stress")]
    shares = [[float(row[name]) for name in ("lmmse", "no_rounds", "rounds")] for row in own]
    behind = [rounds - min(others) for *others, rounds in shares]
    counts = len(own), sum(gap < -0.05 for gap in behind), sum(gap > 0.05 for gap in behind)
    header = ["cases", "lower with rounds, by over 0.05", "higher, by over 0.05"]
    worst = f"{max(behind, default=0):.2f}"
    return markdown([*header, "worst increase"], [[*map(str, counts), worst]])


def study_tables(rows: list[Row]) -> dict[str, str]:
    def of(case: str) -> list[Row]:
        own = [row for row in rows if (row["kind"], row["case"]) == ("study", case)]
        return [row for row in own if row["detector"] != "float"]

    def by_word_length(case: str) -> list[Row]:
        return sorted(of(case), key=lambda row: int(row["detector"].replace("-", " ").split()[0]))

    def loss(row: Row) -> str:
        return "never" if row["loss_db"] == "" else f"{round(float(row['loss_db']), 2) + 0:.2f}"

    bits = by_word_length("table bits")
    signals = [
        [row["detector"], loss(row), *(rate(row[f"saturated_{name}"]) for name in SATURATING)]
        for row in by_word_length("signal bits")
    ]
    signs = sorted(of("signs"), key=lambda row: float(row["loss_db"]))
    return {
        "table bits": markdown(
            ["codes", *(row["detector"] for row in bits)], [["loss in dB", *map(loss, bits)]]
        ),
        "signal bits": markdown(
            ["word length", "loss in dB", *(f"`{name}` saturates" for name in SATURATING)], signals
        ),
        "signs": markdown(
            ["of the paper's twelve systems", "system", "loss in dB"],
            [
                [label, row["detector"], loss(row)]
                for label, row in zip(("least", "most"), signs[:1] + signs[-1:], strict=False)
            ],
        ),
    }


def slot_tables(rows: list[Row]) -> dict[str, str]:
    """A cell has an SNR, and if `paired` its interval from that of its case's first detector."""
    found = {(row["case"], row["detector"]): row for row in rows if row["bler"]}

    def cell(case: str, detector: str, paired: bool = True) -> str:
        if not (row := found.get((case, detector))):
            return ""
        if row["snr_db"] == "":
            return "never"
        edges = [row[f"behind_db_{edge}"] for edge in ("low", "high")]
        low, high = ("?" if edge == "" else f"{float(edge):+.2f}" for edge in edges)
        leads = row["behind_db"] != "" and float(row["behind_db"]) == 0
        shown = paired and not leads and (low, high) != ("?", "?")
        return f"{float(row['snr_db']):.2f}" + (f" ({low} to {high})" if shown else "")

    def estimates(case: str, name: str, suffixes: Sequence[str]) -> list[str]:
        estimated = [cell(case, name + suffix) for suffix in suffixes]
        return [*estimated, cell(case, f"perfect {name}", paired=False)]

    rounds = [
        [label, *estimates("rounds", name, list(ON_ESTIMATES))]
        for name, label in (("adaptive", "adaptive"), ("mmse", "MMSE"))
    ]
    paths = [
        [case.partition(", ")[2], *(cell(case, f"perfect {name}") for name in ON_PATHS)]
        for case in dict.fromkeys(case for case, _ in found if case.startswith("paths"))
    ]
    return {
        "rounds": markdown(["detector", *ON_ESTIMATES.values(), "perfect CSI"], rounds),
        "feedback": markdown(
            ["MMSE-PIC", "adaptive", "adaptive, 8 paths"],
            [[cell("feedback", f"perfect {name}") for name in WITH_PRIORS]],
        ),
        "paths": markdown(["slot", *ON_PATHS.values()], paths),
        "coded": markdown(
            ["link", *ON_CODED.values()],
            [[link, *(cell(link, name) for name in ON_CODED)] for link in CODED_LINKS],
        ),
        "neural receiver": markdown(
            ["receiver", "published", "measured here"],
            [
                [label, published, cell("neural receiver", name)]
                for label, published, name in ON_NEURAL_RECEIVER
            ],
        ),
        "coded bit-true": markdown(
            ["floating point", "12-bit signals"],
            [[cell("bit-true", f"perfect {name}") for name in ("adaptive", "adaptive_w12")]],
        ),
    }
