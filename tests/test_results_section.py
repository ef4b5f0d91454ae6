"""docs/figures.md leads to a two-column results section, with no file edited by hand."""

import re
import shlex
from pathlib import Path

import pytest
from papers import compiled, font_types
from support import QUICK_BUDGET, QUICK_PRESET, QUICK_TUNING, ROOT, needs

import unfolded.runs.plotting  # noqa: F401  Before the fixture that leaves figures blank.

PAGE = (ROOT / "docs/figures.md").read_text("utf-8")
SMALLER = {
    "antennas=32 users=16": "antennas=8 users=2",
    "b32_u16_qam16_l10": "b8_u2_qam16_l2",
    "preset=quick": "layers=2",
}
EFFORT = {
    "train": [*QUICK_PRESET, "preset.epochs=1", "preset.starts=1", "snr_db=10"],
    "evaluate": [*QUICK_BUDGET, *QUICK_TUNING, "snr_db=[6,11]", "target_ber=0.01"],
}


def blocks(language):
    page = re.sub("|".join(SMALLER), lambda found: SMALLER[found[0]], PAGE)
    return re.findall(rf"```{language}\n(.*?)```", page, re.DOTALL)


@needs("pdflatex")
@needs("pdffonts")
@pytest.mark.usefixtures("shortcuts")
def test_the_commands_give_a_paper_that_compiles(cli):
    Path("theirs.csv").write_text(blocks("csv")[0], "utf-8")
    for line in "".join(blocks("sh")[:2]).splitlines():
        program, *words = shlex.split(line)
        name = program.removeprefix("unfolded-")
        cli(name, *words, *EFFORT.get(name, []), *["study.seconds=0"] * ("study=cost" in words))
    text = " ".join(compiled(blocks("latex")[0], runs=2).split())
    assert re.search(r"α only \d+\.\d\d −?\d\.\d\d ± \d\.\d\d", text)
    assert "ADMM (no LLRs)" in text and "parameters in each layer of PS-ADMM for 8×2" in text
    assert "Proposed" in text and "SNR (dB)" in text and "??" not in text and "factor" not in text
    assert "Type 3" not in font_types("paper.pdf") | font_types("both.pdf")
