"""Fixed PS-ADMM and the other baselines are tuned as well as anyone could, at the SNR at hand."""

import itertools
import re

import numpy as np
import pytest
import torch
from scipy.optimize import minimize
from support import QUICK_BUDGET, QUICK_PRESET, QUICK_TUNING, TINY, TINY_RUN, problem

import unfolded
from unfolded import PSADMM, QAM, Table
from unfolded.detectors.base import LabelledDetector
from unfolded.detectors.linear import MMSE
from unfolded.link.simulation import Link
from unfolded.link.streams import Stream
from unfolded.models.oampnet2 import OAMPNet2
from unfolded.models.ps_admm.model import PSADMMModel
from unfolded.system import System
from unfolded.training.fixed import FixedTuner
from unfolded.training.preset import Preset

pytestmark = pytest.mark.usefixtures("shortcuts")


def ber_of(system, layers, snr_db, seed, symbols):
    """The BER of (ρ, α), on data that NumPy draws."""
    qam = QAM(system.qam)
    n0 = system.users * qam.energy / 10 ** (snr_db / 10)
    drawn = problem(seed, *vars(system).values(), n0, symbols // system.users)
    r, h, x = (torch.tensor(array, dtype=torch.complex64) for array in drawn)

    def ber(rho, alpha):
        table = Table(*vars(system).values(), [rho] * layers, [alpha] * layers)
        return float((qam.bits(PSADMM(table)(r, h)) != qam.bits(x)).float().mean())

    return ber


def searched(system, layers, snr_db):
    """A grid over log ρ and each α_q's share of its bound, and then Nelder and Mead."""
    ber = ber_of(system, layers, snr_db, 0, 2**14)

    def penalties(point):
        rho = np.exp(point[0])
        return rho, np.clip(point[1:], 0, 0.99) * rho * 4.0 ** np.arange(system.planes)

    grid = itertools.product(np.arange(-4.0, 4), *[(0.01, 0.5, 0.85)] * system.planes)
    start = np.array(min(grid, key=lambda point: ber(*penalties(point))))
    simplex = [start, *(start + np.diag([0.5] + [0.12] * system.planes))]
    options = {"initial_simplex": simplex, "maxfev": 40}
    return penalties(
        minimize(lambda p: ber(*penalties(p)), start, method="Nelder-Mead", options=options).x
    )


@pytest.mark.full_searches
@pytest.mark.parametrize(
    ("system", "layers", "snr_db"),
    [(System(32, 32, 16), 2, 24), (System(16, 8, 16), 12, 13), (System(8, 8, 4), 5, 11)],
)
def test_the_tuned_baseline_is_within_a_tenth_of_an_independent_search(system, layers, snr_db):
    keys = {"detectors": "fixed_same_depth", "budget": {"max_bits": 1, "min_channels": 1}}
    (row,) = unfolded.evaluate(**vars(system), layers=layers, snr_db=snr_db, **keys)
    rho, *alpha, _ = map(float, re.findall(r"=(\S+)", row["parameters"]))
    ber = ber_of(system, layers, snr_db, 1, 2**17)
    assert ber(rho, alpha) < 1.1 * ber(*searched(system, layers, snr_db))


@pytest.mark.full_searches
def test_the_search_finds_the_narrow_valley_of_a_tall_system():
    system, effort = System(64, 8, 64), Preset(8, 40, validation_symbols=2**16)
    table = FixedTuner(effort)(PSADMMModel(), Link(system), 30, 12.5)
    ber = ber_of(system, 30, 12.5, 1, 2**15)
    assert ber(table.rho[0], table.alpha[0]) < 1.04 * ber(12.6, [7.7, 39.5, 198.6])


@pytest.mark.full_searches
def test_the_search_finds_the_ledge_at_the_end_of_that_valley():
    """The penalties are those that release 0.5 found, with another search."""
    system, effort = System(128, 16, 16), Preset(8, 40, validation_symbols=2**16)
    table = FixedTuner(effort)(PSADMMModel(), Link(system), 10, 8.0)
    ber = ber_of(system, 10, 8.0, 1, 2**18)
    assert ber(table.rho[0], table.alpha[0]) < 1.1 * ber(57.5, [40.4, 229.7])


@pytest.mark.full_searches
def test_each_snr_has_penalties_of_its_own():
    """With two layers, the best that fixed PS-ADMM can do is about MMSE, whose ρ follows N0."""
    keys = {"antennas": 8, "layers": 2, "budget": {"max_bits": 2e5}}
    names, tuning = ["fixed_same_depth", "mmse"], {"validation_symbols": 4096}
    rows = unfolded.evaluate(**keys, detectors=names, snr_db=[16, 36], tuning=tuning)
    low, high = (float(re.search(r"rho=(\S+)", row["parameters"])[1]) for row in rows[:2])
    assert low > 10 * high
    for fixed, mmse in zip(rows[:2], rows[2:], strict=True):
        assert fixed["ber"] < 1.1 * mmse["ber"]


def test_training_tunes_the_baseline_at_the_users_snr(monkeypatch):
    asked, tune = [], FixedTuner.__call__

    def spy(self, model, link, layers, snr_db, aim):
        asked.append((layers, snr_db))
        return tune(self, model, link, layers, snr_db, aim)

    monkeypatch.setattr(FixedTuner, "__call__", spy)
    unfolded.train(**TINY_RUN, snr_db=[22, 26])
    assert asked == [(3, 24)]


def test_the_search_never_sees_test_data(monkeypatch):
    streams, rng = set(), Link.rng
    monkeypatch.setattr(Link, "rng", lambda self, s, *a: streams.add(s) or rng(self, s, *a))
    FixedTuner(Preset(**TINY))(PSADMMModel(), Link(System(8, 4, 16)), 3, 15.0)
    assert streams == {Stream.TRAIN}


def test_another_model_gets_equal_layers_trained_at_that_snr():
    table = FixedTuner(Preset(**TINY))(OAMPNet2(), Link(System(8, 4, 16)), 3, 15.0)
    assert table.training["snr_db"] == [15, 15]
    assert all(len(set(v)) == 1 for v in table.parameters.values() if v.ndim)


def test_a_rival_with_a_grid_of_settings_is_tuned_at_each_snr_too():
    class Guessing(MMSE):
        """MMSE for the noise of a guessed SNR."""

        tunable = {"guess_db": (5, 40)}

        def estimate(self, seen):
            n0 = torch.full_like(seen.n0, 80 / 10 ** (self.guess_db / 10))
            return super().estimate(type(seen)(seen.channel, seen.r, n0))

    keys = {"detector": {"mine": Guessing}, "detectors": "mine", "budget": {"max_bits": 1e5}}
    rows = unfolded.evaluate(antennas=8, snr_db=[5, 40], **keys)
    assert [row["parameters"] for row in rows] == ["guess_db=5", "guess_db=40"]


def test_on_the_papers_systems_a_tuned_baseline_stands_beside_the_papers():
    link, model = Link(System(128, 16, 16)), PSADMMModel()
    assert model.rivals_on(link) == ["fixed", "fixed_tuned", "fixed_same_depth", "admm", "mmse"]
    rivals = model.yardsticks(link, 7, lambda _, n: Table.constant(link.system, 2, [1, 1], n))
    assert all(isinstance(rival, LabelledDetector) for rival in rivals)
    assert [rival.label.removeprefix("fixed PS-ADMM, ") for rival in rivals] == [
        *("tuned, 7 iterations", "paper, 30 iterations", "MMSE")
    ]


def test_the_depth_study_trains_at_its_snr_keeps_its_tables_and_runs_all_detectors(cli, rows):
    names = "detectors=[learned,oampnet2,fixed_same_depth,fixed,zf]"
    keys = ["antennas=8", "users=4", "study.layers=[2,3]", "snr_db=21", names, "output_dir=o"]
    cli("evaluate", "study=depth", *keys, *QUICK_PRESET, *QUICK_BUDGET)
    by_depth = [f"{kind}_{n}" for n in (2, 3) for kind in ("learned", "oampnet2", "fixed")]
    assert [row["detector"] for row in rows("o/results.csv")] == [*by_depth, "fixed", "zf"]
    assert [Table.load(f"o/tables/{name}.json").layers for name in by_depth] == [2] * 3 + [3] * 3
    assert Table.load("o/tables/learned_3.json").training["snr_db"] == [18.5, 23.5]
    again = ["detectors=learned", "snr_db=21", "output_dir=e"]
    cli("evaluate", "table=o/tables/learned_2.json", *again, *QUICK_BUDGET, *QUICK_TUNING)
    assert rows("e/results.csv")[0]["bit_errors"] == rows("o/results.csv")[0]["bit_errors"]


@pytest.mark.parametrize(("snr_db", "source"), [(8, "shipped"), (14, "trained")])
def test_the_depth_study_takes_a_shipped_table_only_within_its_snrs(snr_db, source):
    keys = {"study": {"name": "depth", "layers": [10]}, "preset": TINY, "detectors": "learned"}
    (row,) = unfolded.evaluate(users=16, snr_db=snr_db, budget={"max_bits": 1}, **keys)
    assert row["source"] == source
