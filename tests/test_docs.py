"""The examples in the manual and in the docstrings, run as they are written."""

import doctest
import importlib
import inspect
import pkgutil
import re
import shlex
import shutil
import subprocess
from pathlib import Path

import pytest
import torch
from support import QUICK_BUDGET, QUICK_PRESET, QUICK_TUNING, ROOT, needs, posix_only

from unfolded import Table


def blocks(page, language):
    found = re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL)
    assert found
    return found


@pytest.mark.parametrize(
    "page",
    [
        "README.md",
        "docs/python.md",
        "docs/adaptive.md",
        "docs/sionna.md",
        "docs/estimation.md",
        "docs/figures.md",
    ],
)
def test_python_examples_pass_their_own_assertions(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if "sionna" in page or "estimation" in page:
        pytest.importorskip("sionna.phy").config.seed = 0
    torch.manual_seed(0)
    for code in blocks(page, "python"):
        assert "assert" in code
        exec(code, {})


def test_a_detector_of_ones_own(cli, rows):
    Path("matched.py").write_text(blocks("docs/evaluation.md", "python")[0], "utf-8")
    cli("evaluate", *shlex.split(blocks("docs/evaluation.md", "sh")[-1])[1:])
    mine, mmse = (float(row["ber"]) for row in rows("mf/results.csv"))
    assert mmse < mine < 2 * mmse


@pytest.mark.usefixtures("shortcuts")
def test_one_changed_step_of_ps_admm(cli, rows, monkeypatch):
    Path("stepped.py").write_text(blocks("docs/models.md", "python")[0], "utf-8")
    monkeypatch.syspath_prepend(".")
    mine, stock, evaluate = map(shlex.split, blocks("docs/models.md", "sh")[0].splitlines())
    small = [
        "antennas=8",
        "users=4",
        "layers=3",
        *QUICK_PRESET,
        "preset.epochs=2",
        "preset.starts=1",
    ]
    compared = cli("train", *mine[1:], *small)
    alone = cli("train", *stock[1:], *small)
    ber = re.search(r"than stock PS-ADMM, learned, 3 layers,\s+whose BER is (\S+)", compared)[1]
    assert re.search(rf"Validation BER at \S+ dB: {ber}", alone) and "stock PS" not in alone
    assert len(set(Table.load("stepped").parameters["step"])) == 3
    cli("evaluate", *evaluate[1:], "snr_db=12", *QUICK_BUDGET)
    assert [row["label"].partition(",")[0] for row in rows("both/results.csv")] == [
        "learned PS-ADMM with a dual step",
        "learned PS-ADMM",
        "ADMM",
    ]


@pytest.mark.usefixtures("shortcuts")
def test_sweeps_over_pairs_of_values(cli, rows, monkeypatch):
    monkeypatch.setattr("unfolded.runs.training_report.compare", lambda *_: ("", []))
    for text in blocks("docs/training.md", "yaml"):
        path = Path(text.splitlines()[1].removeprefix("# "))
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text, "utf-8")
    lines = "".join(blocks("docs/training.md", "sh")).splitlines()
    square, pairs, evaluate = (shlex.split(x)[1:] for x in lines if re.search("=(square|pairs)", x))
    for words in (square, pairs):
        cli("train", *words, *QUICK_PRESET, "preset.epochs=1", "layers=2", "by_snr=false")
    systems = [str(Table.load(job).system) for job in ("square/0", "square/1")]
    assert systems == ["8x8 16-QAM", "16x16 16-QAM"]
    cli("evaluate", *evaluate, "detectors=learned", "snr_db=15", *QUICK_BUDGET)
    assert {(r["antennas"], r["qam"], r["channel"]) for r in rows("pairs-results/results.csv")} == {
        ("32", "64", "rayleigh"),
        ("16", "16", "kronecker 0.7"),
    }


def test_a_model_of_ones_own(cli, rows, monkeypatch):
    _, model, program = blocks("docs/models.md", "python")
    assert len(model.splitlines()) <= 40
    Path("gradient.py").write_text(model, "utf-8")
    monkeypatch.syspath_prepend(".")
    assert "assert" in program
    exec(program, {})
    train, evaluate = map(shlex.split, blocks("docs/models.md", "sh")[1].splitlines())
    cli("train", *train[1:], *QUICK_PRESET)
    cli("evaluate", *evaluate[1:], *QUICK_BUDGET)
    assert "projected gradient" in rows("mine/results.csv")[0]["label"]


@pytest.mark.filterwarnings("ignore")
def test_a_network_of_ones_own(cli, rows, monkeypatch):
    network, *programs = blocks("docs/networks.md", "python")
    Path("denoised.py").write_text(network, "utf-8")
    monkeypatch.syspath_prepend(".")
    for program in programs:
        assert "assert" in program
        exec(program, {})
    train, *evaluations = map(shlex.split, blocks("docs/networks.md", "sh")[0].splitlines())
    cli("train", *train[1:], *QUICK_PRESET)
    for evaluate in evaluations:
        cli("evaluate", *evaluate[1:], *QUICK_BUDGET, *QUICK_TUNING)
    for folder in ("mine", "mine/layers"):
        labels = " ".join(row["label"] for row in rows(f"{folder}/results.csv"))
        assert "with a denoiser" in labels and "fixed PS-ADMM, paper" in labels


def test_from_a_mat_file_to_a_table(cli, rows):
    exec(blocks("docs/channels.md", "python")[0], {})
    train, evaluate = map(shlex.split, blocks("docs/channels.md", "sh")[0].splitlines())
    assert "200 matrices of 16 antennas and 4 users" in cli("train", *train[1:], *QUICK_PRESET)
    assert "test 161 to 200" in cli("evaluate", *evaluate[1:], *QUICK_BUDGET, *QUICK_TUNING)
    assert (
        min(float(r["ber"]) for r in rows("mine/results.csv") if r["detector"] == "learned") < 1e-3
    )


@pytest.mark.parametrize(
    "name",
    [
        *("tables.table", "tables.shipped", "link.qam", "sionna.mimo"),
        *("models.ps_admm.detector", "adaptive.detector"),
    ],
)
def test_docstring_examples(name):
    failed, attempted = doctest.testmod(importlib.import_module(f"unfolded.{name}"))
    assert attempted > failed == 0


@pytest.fixture
def pages(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    return importlib.import_module("pages")


def test_the_figures_in_the_readme_and_the_manual_are_those_of_the_results(pages):
    tables = importlib.import_module("result_tables").tables_of(pages.stored(pages.RESULTS))
    tables |= pages.performance_tables(pages.stored(pages.PERFORMANCE))
    assert tables["headline"] in (ROOT / "README.md").read_text("utf-8")
    asked_for = set()
    for path in pages.PAGES:
        page = path.read_text("utf-8")
        assert pages.filled(page, tables) == page, path.name
        asked_for |= set(re.findall(r"^<!-- (.*) -->$", page, re.MULTILINE))
    assert {cell["table"] for cell in pages.stored(pages.PERFORMANCE)} <= asked_for <= set(tables)


def test_all_speeds_come_from_one_machine(pages):
    assert len({cell["machine"] for cell in pages.stored(pages.PERFORMANCE)}) == 1


def test_the_readme_gives_the_measured_cost_of_the_setting_that_it_recommends(pages):
    (ratio,) = (
        float(cell["value"])
        for cell in pages.stored(pages.PERFORMANCE)
        if cell["column"] == "times MMSE" and "8 paths" in cell["row"]
    )
    assert f"[about {ratio:.0f} times]" in (ROOT / "README.md").read_text("utf-8")


def referenced():
    """Each function, class and listed method on the page of the reference."""
    page = (ROOT / "docs/reference.md").read_text("utf-8")
    for name, members in re.findall(r"::: (\S+)\n(?: .*\n)*?(?: +members: \[(.*)\]\n|(?! ))", page):
        yield (found := pkgutil.resolve_name(name))
        yield from (getattr(found, member, None) for member in members.split(", ") if member)


def test_the_reference_describes_every_argument_and_result():
    functions = [member for member in referenced() if inspect.isroutine(member)]
    assert len(functions) > 30
    for function in functions:
        text, signature = inspect.getdoc(function), inspect.signature(function)
        for name in signature.parameters.keys() - {"self"}:
            assert re.search(rf"(?m)^    \**{name}: ", text), (function, name)
        assert ("Returns:" in text) != (signature.return_annotation in (None, "None")), function


@needs("cmake")
@posix_only
@pytest.mark.usefixtures("shortcuts")
def test_from_training_to_a_bank_and_golden_vectors(cli):
    shutil.copytree(ROOT / "examples", "examples")
    more = {"train": QUICK_PRESET, "export": [], "evaluate": ["snr_db=10:1.5:22"]}
    more["evaluate"] += QUICK_BUDGET
    printed = ""
    for line in "".join(blocks("docs/hardware.md", "sh")).splitlines():
        program, *words = shlex.split(line.replace(" budget.max_bits=4e6", ""))
        if (name := program.removeprefix("unfolded-")) in more:
            printed += cli(name, *words, *more[name])
        else:
            line += " -DCMAKE_BUILD_TYPE=None" * line.startswith("cmake -S")
            printed += subprocess.check_output(line, shell=True, text=True)
    assert "for 8 users serves 7" in printed and "status 0, 0 errors" in printed
    assert "words of 100 vectors match" in printed and "14-bit signals" in printed
    assert len(Path("llrs.txt").read_text("utf-8").split()) == 100 * 7 * 4
