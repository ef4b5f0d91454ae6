"""A figure or a LaTeX table shows what was measured, or is refused."""

import math
from pathlib import Path

import pytest
from matplotlib.figure import Figure

import unfolded
from unfolded import UnfoldedError, UnfoldedWarning
from unfolded.evaluation.result_files import read_rows
from unfolded.evaluation.results import summarized
from unfolded.evaluation.summary import Target
from unfolded.files import csv_text

NEEDED = "required_snr_db"
PLAIN = "detector,snr_db,ber\na,-1.5,0.25\na,10,0.001\n"
FORMS = {
    "semicolons": PLAIN.replace(",", ";").replace(".", ","),
    "tabs": PLAIN.replace(",", "\t"),
    "separator line": "sep=;\n" + PLAIN.replace(",", ";"),
    "spaces": PLAIN.replace(",", " , "),
    "capitals": PLAIN.replace("detector,snr_db,ber", "Detector,SNR_dB,BER"),
    "empty rows": f"\n{PLAIN},,\n\n",
    "trailing commas": PLAIN.replace("\n", ",,\n"),
    "comments": f"# From the paper\n{PLAIN}# The end\n",
    "percent": PLAIN.replace("0.25", "25%").replace("0.001", "0.1%"),
    "quoted decimal commas": PLAIN.replace("0.25", '"0,25"').replace("-", "\N{MINUS SIGN}"),
    "second header": PLAIN.replace("a,10", "detector,snr_db,ber\na,10"),
    "old line ends": PLAIN.replace("\n", "\r"),
    "index column": ",detector,snr_db,ber\n0,a,-1.5,0.25\n1,a,10,1E-03\n",
    "title": "BER, measured in May\n\n" + PLAIN.replace(",", ";").replace(".", ","),
    "header in words": PLAIN.replace("snr_db", "SNR (dB)"),
    "units": PLAIN.replace("ber\n", "ber\n-,dB,-\n"),
    "total": f"{PLAIN}Total,8.5,0.251\n",
    "Markdown fence": f"```csv\n{PLAIN}```\n",
    "full-width digits": PLAIN.replace("10", "１０"),
    "wide": "snr_db,a_ber\n-1.5,0.25\n10,0.001\n",
}
DAMAGED = {
    "": "has no results",
    "detector,snr_db,ber\n": "has no results",
    "PK\3\4": "Save the results as CSV",
    PLAIN.replace("0.25", "#DIV/0!"): "Line 2 has '#DIV/0!' as ber",
    PLAIN.replace("10", "10 dB"): "Line 3 has '10 dB' as snr_db",
    PLAIN.replace("0.25", "0,25"): "Line 2 has more cells",
    PLAIN.replace("10", ""): "a point without snr_db",
    "detector;snr_db;ber;bits\na;1;0,1;8,000\n": "Line 2 has '8,000' as bits",
    PLAIN.replace("detector", "ber"): "Two columns",
    PLAIN + "a,10,0.5\n": "several values of ber at snr_db=10",
}


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def curve(needed, detector="a", **columns):
    """It falls by a decade in 2 dB, and crosses 1e-3 at `needed`."""
    bers = {snr: 1e-3 * 10 ** ((needed - snr) / 2) for snr in range(8, 17)}
    about = {"detector": detector, "antennas": 8, "users": 4, "qam": 16} | columns
    return [about | {"snr_db": s, "ber": b, "ber_low": b, "ber_high": b} for s, b in bers.items()]


def drawn(results, **keys):
    panel = unfolded.plot(results, ax=Figure().subplots(), **keys)
    lines = (line for line in panel.lines if not line.get_label().startswith("_"))
    return {line.get_label(): line.get_xydata().round(6).tolist() for line in lines}


def latex(results, **keys):
    unfolded.plot(results, output="t.tex", overwrite=True, **keys)
    return Path("t.tex").read_text("utf-8")


def saved(name, text):
    Path(name).write_text(text, "utf-8", newline="")
    return name


@pytest.mark.parametrize("form", FORMS)
def test_a_file_is_drawn_as_people_save_it(form):
    assert drawn(saved("r.csv", FORMS[form])) == {"a": [[-1.5, 0.25], [10, 0.001]]}


@pytest.mark.parametrize("text", DAMAGED)
def test_a_damaged_file_is_refused(text):
    with pytest.raises(UnfoldedError, match=DAMAGED[text]):
        drawn(saved("r.csv", text))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"where": "users"}, "where={users:16}"),
        ({"where": {"users": 5}}, "Use any of: 4"),
        ({"y": ["ber", "ser"]}, "Name one column"),
        ({"x": 3}, "Name one column"),
        ({"y": "label"}, "holds text"),
        ({"target_ber": 0.01}, "are for y=required_snr_db"),
    ],
)
def test_a_key_that_cannot_be_honoured_is_refused(keys, message):
    with pytest.raises(UnfoldedError, match=message):
        drawn(curve(11, label="ours"), **keys)


@pytest.mark.parametrize("bits", ["19200", "19.200", "19,200", "19\xa0200", "19200,00"])
def test_counts_stay_whole_however_a_spreadsheet_formats_them(bits):
    (row,) = read_rows(Path(saved("r.csv", f"Users;Bits;Eb/N0 [dB]\n4,0;{bits};1,250\n")))
    assert repr(row) == repr({"users": 4, "bits": 19200, "ebn0_db": 1.25})


def test_characters_that_the_font_lacks_draw_one_warning():
    with pytest.warns(UserWarning) as warnings:
        unfolded.plot(curve(11, "信道信"), output=["a.png", "a.pdf"])
    assert ["lacks the characters 信道," in str(one.message) for one in warnings] == [True]


def test_a_summary_keeps_its_target():
    for name, target in (("a.csv", 1e-2), ("b.csv", 1e-3)):
        saved(name, csv_text(summarized(curve(12), Target("ber", target))))
    assert "BER $10^{-2}$" in (text := latex("a.csv")) and "$10.00$" in text
    for results, keys in (("b.csv", {"target_ber": 1e-2}), (["a.csv", "b.csv"], {})):
        with pytest.raises(UnfoldedError, match="for BER 1e-3, not for BER 1e-2"):
            latex(results, **keys)
    assert read_rows(Path("b.csv"))[0][NEEDED] == pytest.approx(12)


@pytest.mark.parametrize(
    "other",
    [{"qam": 4}, {"channel": "file h.npy"}, {"antennas": 9}, {"layers": 5}, {"code_rate": 0.5}],
)
def test_points_share_a_curve_only_if_all_else_is_equal(other):
    usual = {"channel": "rayleigh", "layers": 3, "code_rate": 0.75}
    rows = curve(10, users=2, **usual) + curve(12, **usual | other)
    assert list(drawn(rows, x="users", y=NEEDED).values()) == [[[2, 10]], [[4, 12]]]


def test_two_files_of_one_name_are_two_channels():
    rows = [r for u in (2, 4) for r in curve(8 + u, users=u, channel="h", channel_digest=f"{u}")]
    assert list(drawn(rows, x="users", y=NEEDED)) == ["a, contents 2", "a, contents 4"]


def test_a_run_without_ebn0_is_converted_or_refused():
    theirs = saved("theirs.csv", "detector,ebn0_db,ber\ntheirs,-2,0.01\ntheirs,0,0.001\n")
    ours, other = drawn([curve(12), theirs]).values()
    assert ours[4] == [round(12 - 10 * math.log10(4 * 4), 6), 0.001]
    assert other == [[-2, 0.01], [0, 0.001]]
    with pytest.raises(UnfoldedError, match=r"theirs\.csv have no column snr_db"):
        drawn([curve(12), theirs], x="snr_db")


def test_a_target_that_is_never_reached_is_marked_without_advising_more_bits():
    rows = curve(10, users=2) + curve(30, users=4)
    with pytest.warns(UnfoldedWarning, match="error floor") as caught:
        panel = unfolded.plot(rows, y=NEEDED, output="t.tex")
    assert "bits" not in str(caught[0].message)
    assert (panel.lines[1].get_marker(), list(panel.lines[1].get_xdata())) == ("^", [4])
    assert r"4 & --$^\dagger$" in Path("t.tex").read_text("utf-8")


def test_a_seed_without_a_value_leaves_no_mean():
    rows = [r for seed, snr in enumerate((10, 11, 30)) for r in curve(snr, training_seed=seed)]
    (row,) = summarized(rows, Target())
    assert (row[NEEDED], row["seeds"], row[f"{NEEDED}_high"]) == (None, 3, None)


def test_an_snr_that_a_seed_was_not_measured_at_is_not_drawn_as_the_mean():
    (points,) = drawn(curve(10, training_seed=0) + curve(12, training_seed=1)[:3]).values()
    assert points == [[8, 0.055], [9, 0.017393], [10, 0.0055]]


def test_a_cell_without_errors_says_so_and_shows_no_rate():
    rows = curve(12)[:2]
    rows[1] |= {"ber": 0.0, "ber_low": 0.0, "ber_high": 2.3e-4, "bits": 40000}
    assert "9 & no errors" in (text := latex(rows, y="ber", x="snr_db")) and "2.3" not in text
    assert "at least 40,000 bits" in text


def test_a_caption_and_a_title_name_what_is_not_the_default():
    rows = curve(12, channel="kronecker 0.7", layers=5)
    text = latex(rows, x="users", y="ber", where={"snr_db": 13})
    assert "{BER, 8 antennas, 16-QAM, 5 layers, kronecker 0.7, 13 dB.}" in text
    assert r"4 & $3.2 \cdot 10^{-4}$" in text
    assert "kronecker 0.7" in unfolded.plot(rows).get_title()
    assert not unfolded.plot(curve(12, channel="rayleigh")).get_title()


def test_a_mean_over_seeds_has_an_interval_and_its_range_apart():
    curves = [curve(snr, training_seed=seed) for seed, snr in enumerate((10, 10.1))]
    first, second = (summarized(rows, Target())[0] for rows in curves)
    (mean,) = summarized(curves[0] + curves[1], Target())
    assert (mean[f"{NEEDED}_min"], mean[f"{NEEDED}_max"]) == pytest.approx((10, 10.1))
    for end in (f"{NEEDED}_low", f"{NEEDED}_high"):
        assert mean[end] == pytest.approx((first[end] + second[end]) / 2)


def with_gain(rows, gain, margin):
    gains = {"gain_db": gain, "gain_db_low": gain - margin, "gain_db_high": gain + margin}
    return [row | gains | {"gain_at": "BER 1e-3"} for row in rows]


def test_a_gain_over_seeds_is_that_between_the_means_at_each_depth():
    rows = []
    for layers, first in ((5, 11), (10, 10)):
        rows += with_gain(curve(first, training_seed=0, layers=layers), 0, 0)
        rows += with_gain(curve(first + 0.4, training_seed=1, layers=layers), 0.4, 0.3)
        rows += with_gain(curve(13, "b", layers=layers), 13 - first, 0.1)
    columns = ("gain_db", "gain_db_low", "gain_db_high")
    gains = [row[column] for row in summarized(rows, Target()) for column in columns]
    assert gains == pytest.approx([0, 0, 0, 1.8, 1.7, 1.9, 0, 0, 0, 2.8, 2.7, 2.9])
    text = latex(rows, where={"layers": 10})
    assert r"$10.20 \pm 0.28$ & reference" in text and r"$13.00$ & $2.80 \pm 0.10$" in text
    without_the_first = [row | {"training_seed": 2} for row in rows[9:18]] + rows[9:27]
    assert not any("gain_db" in row for row in summarized(without_the_first, Target()))


def test_a_point_over_seeds_has_a_bar_for_its_range_and_one_for_its_interval():
    rows = curve(10, training_seed=0) + curve(10.1, training_seed=1)
    rows = [
        row | {"ber_low": row["ber"] / 10**0.25, "ber_high": row["ber"] * 10**0.25} for row in rows
    ]
    bars = unfolded.plot(rows, "users", NEEDED).collections
    ends = [end for bar in bars for end in bar.get_segments()[0][:, 1]]
    # The interval has ±0.5 dB, and a little for the bend.
    assert ends == pytest.approx([10, 10.1, 9.5, 10.6], abs=0.05)


def test_a_published_curve_keeps_its_name_and_has_an_snr_without_an_interval():
    theirs = saved("theirs.csv", "detector,snr_db,ber\nTheirs,12,1e-2\nTheirs,14,1e-4\n")
    ours = with_gain(curve(10), 0, 0) + with_gain(curve(12, "b"), 2, 0.1)
    assert list(drawn([ours, theirs], names={"a": "Proposed"})) == ["Proposed", "b", "Theirs"]
    text = latex([ours, theirs])
    assert "\nb & $12.00$ & $2.00 \\pm 0.10$" in text and "\nTheirs & $13.00$ & --" in text
    assert not unfolded.plot(theirs, "detector", NEEDED).collections
    assert list(drawn([curve(10), curve(11)])) == ["run 1", "run 2"]
    with pytest.raises(UnfoldedError, match=r"names has learned.* a, b"):
        drawn(ours, names={"learned": "Proposed"})


def test_two_curves_under_one_name_have_no_summary():
    assert summarized(curve(10) * 2, Target()) == summarized(curve(10), Target())
    with pytest.raises(UnfoldedError, match="several values of ber"):
        summarized([*curve(10), curve(10)[0] | {"ber": 0.4}], Target())


def test_a_channel_is_picked_and_drawn_by_its_printed_name(cli, refusal, monkeypatch):
    names = [f"kronecker {value}, estimation error 0.01, evm=0.05" for value in (0.3, 0.7)]
    rows = [row for i, name in enumerate(names) for row in curve(10 + i, channel=name, users=4)]
    Path("r.csv").write_text(csv_text(rows), "utf-8")
    command = ["plot", "results=r.csv", "output=t.tex", f"y={NEEDED}"]
    assert "Use x=channel" in refusal(*command, "x=correlation")
    cli(*command, f"where={{channel:{names[1]},users:4}}")
    assert "11.00" in (table := Path("t.tex").read_text("utf-8")) and "10.00" not in table


def test_a_lone_depth_has_only_whole_ticks():
    panel = unfolded.plot(curve(10, layers=5), x="layers", y=NEEDED, ax=Figure().subplots())
    assert all(tick == round(tick) for tick in panel.get_xticks())


@pytest.mark.parametrize("emptied", [0, 1])
def test_an_empty_cell_does_not_change_the_axis(emptied):
    rows = [{"detector": "zf", "snr_db": x, "ebn0_db": x - 6, "ber": 1 / x} for x in (10, 20)]
    rows[emptied]["snr_db"] = None
    with pytest.raises(UnfoldedError, match="a point without snr_db"):
        unfolded.plot(rows)
