import csv
import gc
import sys
import threading
from copy import deepcopy
from pathlib import Path

import pytest
import yaml
from hydra._internal.hydra import Hydra
from hypothesis import HealthCheck, settings
from support import random_adaptive
from tqdm import tqdm

from unfolded import Table
from unfolded.cli import main
from unfolded.detectors.vamp import VAMP
from unfolded.figures import render
from unfolded.kernel import native
from unfolded.tables.table import Readout
from unfolded.training.tuning import by_snr, equal_layers

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=25,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")
PARSED = {}  # Config files by their text.
# tqdm's own lock is shared with forks, and one that a test kills may never give it back.
tqdm.set_lock(threading.RLock())


def pytest_collection_finish():
    """Keep the garbage collector from searching torch and Lightning again and again."""
    gc.freeze()
    gc.set_threshold(100_000)


@pytest.fixture
def table():
    rho = [0.5, 1.25, 2.0, 4.5, 9.0]
    alpha = [[0.1, 0.3], [0.7, 2.5], [1.2, 4.0], [3.0, 6.25], [8.5, 10.0]]
    readout = Readout(0.5, 0.5, 0.0, 4.0, 1.0, 0.3)
    return Table(12, 6, 16, rho, alpha, readout=readout, training={"seed": 3})


@pytest.fixture
def adaptive():
    return random_adaptive(0)


@pytest.fixture(params=["portable", "avx2", "avx512"])
def instruction_set(request, monkeypatch):
    """Each form of the kernel that this machine runs."""
    monkeypatch.setenv("UNFOLDED_KERNEL", request.param)
    assert native.instruction_set() != "torch", "The kernel is not built. Install a C compiler."
    if native.instruction_set() != request.param:
        pytest.skip(f"This CPU has no {request.param}.")


@pytest.fixture
def shortcuts(request, blank_figures, quick_hydra):
    """All the patches that save time, for tests that look at something else than what they skip.

    Where a whole file asks for them, a test that is marked `full_searches` keeps the searches.
    """
    if not request.node.get_closest_marker("full_searches"):
        request.getfixturevalue("brief_searches")
        request.getfixturevalue("brief_fixed_search")


@pytest.fixture
def blank_figures(monkeypatch):
    """Leaves out the rendering of figures, which is most of a tiny run's time."""
    monkeypatch.setattr("unfolded.figures.render", lambda *_, **__: b"")


@pytest.fixture
def brief_searches(monkeypatch):
    """Shortens the tuning of VAMP, the fits after training, and the scan for weak SNRs."""
    monkeypatch.setattr(by_snr, "BELOW_DB", (8,))
    monkeypatch.setattr(by_snr, "ABOVE_DB", (20,))
    monkeypatch.setattr(by_snr, "ROUNDS", 0)
    monkeypatch.setattr(by_snr, "DEMAPPER_ITERATIONS", 2)
    monkeypatch.setattr(VAMP, "tunable", {"damping": (0.2, 0.4)})
    monkeypatch.setattr("unfolded.training.demapper.ITERATIONS", 3)
    monkeypatch.setattr("unfolded.evaluation.weaknesses.SCANNED_DB", (20, 50, 80))


@pytest.fixture
def brief_fixed_search(monkeypatch):
    """Leaves out the descent from the search for fixed PS-ADMM's penalties."""
    monkeypatch.setattr(equal_layers, "BASIN_ROUNDS", 0)
    monkeypatch.setattr(equal_layers, "FINE_ROUNDS", 0)
    monkeypatch.setattr(equal_layers, "FEW_EVENTS", 0)


@pytest.fixture
def quick_hydra(monkeypatch):
    """Hydra composes a whole config only to find its mode, which our configs never set.

    It also parses each file many times, in pure Python.
    """
    get_mode, load = Hydra.get_mode, yaml.load

    def parsed_once(stream, Loader):
        if not Loader.__module__.startswith("omegaconf"):
            return load(stream, Loader)
        if (text := stream if isinstance(stream, str) else stream.read()) not in PARSED:
            PARSED[text] = load(text, Loader)
        return deepcopy(PARSED[text])

    def mode_if_set(hydra, *args, **kwargs):
        may_set = any(
            "mode=" in word or word.startswith("--c") or word in ("-cn", "-cd", "-cp")
            for word in sys.argv
        )
        return get_mode(hydra, *args, **kwargs) if may_set else None

    monkeypatch.setattr(Hydra, "get_mode", mode_if_set)
    monkeypatch.setattr(yaml, "load", parsed_once)


@pytest.fixture
def drawn(monkeypatch, blank_figures):
    """The figures that were saved. Each is rendered once, as PNG."""
    figures = []

    def once(figure, format="png"):
        figures.extend([figure] * (format == "png"))
        return render(figure) if format == "png" else b""

    monkeypatch.setattr("unfolded.figures.render", once)
    return figures


@pytest.fixture
def cli(monkeypatch, tmp_path, capsys):
    """Runs a command in this process, from an empty folder, and returns what it printed."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))

    def run(command, *arguments):
        monkeypatch.setattr(sys, "argv", [command, *map(str, arguments)])
        getattr(main, command)()
        return "".join(capsys.readouterr())

    return run


@pytest.fixture
def refusal(cli):
    """Runs a command that must fail, and returns its message."""

    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            cli(*arguments)
        assert str(stop.value.code).startswith("Error: ")
        return stop.value.code

    return run


@pytest.fixture
def rows():
    def read(path):
        with Path(path).open(newline="", encoding="utf-8") as stream:
            return list(csv.DictReader(stream))

    return read
