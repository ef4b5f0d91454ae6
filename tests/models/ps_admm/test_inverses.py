"""Tables with a limit on their matrix inverses."""

from dataclasses import asdict, replace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import TINY_RUN, hardware_tables, problem

from unfolded import PSADMM, QAM, UnfoldedError, train
from unfolded.link.channel import Channel, Observation
from unfolded.link.information import cross_entropy
from unfolded.models.parameters import Layout
from unfolded.models.ps_admm import trials
from unfolded.models.ps_admm.model import PSADMMModel
from unfolded.tables.penalties import Readout
from unfolded.training.tuning.inverses import with_few_inverses

SHARED = hardware_tables()[-1]  # It has three distinct ρ.
PLAIN = replace(SHARED, readout=Readout(0.2, 0.7, -0.3), extra={"demapper_shares_inverse": True})


def with_that_shift(h, n0):
    """A table whose demapper inverts for itself, but with the same shift, for one channel."""
    rho_scale = PLAIN.rho[-1] * 10 * np.mean(abs(h) ** 2) / n0
    return replace(
        PLAIN, readout=Readout(**asdict(PLAIN.readout) | {"rho_scale": rho_scale}), extra={}
    )


def test_every_form_takes_the_last_layers_inverse(instruction_set):
    (r,), (h,), x = problem(0, 12, 6, 16, n0=4.0, count=1)
    expected, detector = PSADMM(with_that_shift(h, 4.0)).llr(r, h, 4.0), PSADMM(PLAIN)
    assert abs(expected - PSADMM(replace(PLAIN, extra={})).llr(r, h, 4.0)).max() > 0.5
    for precision in ("c16", "c8"):
        own_r, own_h = r.astype(precision), h.astype(precision)
        for channel in (own_h, detector.factorize(own_h)):
            np.testing.assert_allclose(detector.llr(own_r, channel, 4.0), expected, 2e-3, 2e-3)

    h, r, x = (torch.tensor(a).to(torch.complex64) for a in (h[None], r[None, None], x[None]))
    seen = Observation.of(Channel(h), r, 4.0, x)
    values = {n: v.float()[..., None, None, None] for n, v in detector.model.values(PLAIN).items()}
    nats = float(cross_entropy(torch.tensor(expected), x[0, 0], QAM(16)).sum())
    for scores in (trials.scores, trials.scores_in_torch):
        assert float(scores(seen, values, QAM(16), trials.Score.NATS)) == pytest.approx(nats, 1e-2)


@pytest.mark.parametrize("bit_true", [False, True])
def test_llrs_take_one_factorisation_for_each_distinct_rho(monkeypatch, bit_true):
    calls, cholesky = [], torch.linalg.cholesky_ex
    monkeypatch.setattr(torch.linalg, "cholesky_ex", lambda a: calls.append(a) or cholesky(a))
    monkeypatch.delattr(torch.linalg, "eigh")
    r, h, _ = map(torch.tensor, problem(0, 12, 6, 16))
    detector = PSADMMModel().bit_true(SHARED, 16, 14) if bit_true else PSADMM(SHARED)
    detector.soft(Observation.of(Channel(h), r[:, None], 2.0))
    assert len(calls) == 3


@given(st.lists(st.sampled_from([0.1, 0.13, 4.0, 90.0]), min_size=1, max_size=9), st.integers(1, 5))
def test_no_raw_vector_has_more_distinct_rho_and_a_start_within_the_limit_stays(rho, inverses):
    model = PSADMMModel(inverses=inverses)
    whole = Layout(model.parameters_for(16), len(rho))
    start = whole.free({"rho": torch.tensor(rho), "gain": torch.full((len(rho), 2), 2.0)})
    layout, (raw,) = with_few_inverses(whole, start[None], model)
    if len(set(rho)) <= inverses:
        np.testing.assert_allclose(layout.values(raw)["rho"], rho, 1e-6)
    noise = torch.randn(layout.size, generator=torch.Generator().manual_seed(0))
    assert len(layout.values(raw + 3 * noise)["rho"].unique()) <= inverses


@pytest.mark.usefixtures("shortcuts")
@pytest.mark.filterwarnings("ignore:No epoch")
@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"code_rate": 0.75, "estimator": "backprop"},
        {"learn": ["rho"], "by_snr": False},
        {"estimator": "batch", "by_snr": False},
    ],
)
def test_training_keeps_the_limit(keys):
    table = train(**TINY_RUN, inverses=2, snr_db=[10, 12], **keys)
    assert len(set(table.rho)) == table.training["inverses"] == 2
    assert table.extra["demapper_shares_inverse"] is True
    assert ("by_snr" in table.extra) == keys.get("by_snr", True)


@pytest.mark.usefixtures("shortcuts")
@pytest.mark.parametrize("keys", [{"by_snr": False}, {"code_rate": 0.75, "inverses": 1}])
def test_learning_nothing_gives_the_tuned_fixed_table(keys, capsys):
    table = train(**TINY_RUN, learn=[], **keys)
    assert (table.rho == table.rho[0]).all() and (table.alpha == table.alpha[0]).all()
    assert table.readout and table.training["learn"] == []
    assert ("demapper_shares_inverse" in table.extra) == ("inverses" in keys)
    printed = capsys.readouterr().out
    assert "The tuned table is" in printed and "than fixed" not in printed


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"inverses": 0}, "inverses.* 1 to 200"),
        ({"inverses": 2, "model": "oampnet2"}, "ps_admm itself"),
        ({"inverses": 2, "model": PSADMMModel(inverses=3)}, "differ"),
        ({"inverses": 2, "init": SHARED, "layers": 6, "preset.epochs": 0}, "3 distinct rho"),
        ({"learn": [], "model": "oampnet2"}, "fixed PS-ADMM"),
        ({"learn": [], "init": SHARED}, "no use for init"),
    ],
)
def test_what_cannot_be_honoured_is_refused(keys, message):
    with pytest.raises(UnfoldedError, match=message):
        train(antennas=12, users=6, **keys)
