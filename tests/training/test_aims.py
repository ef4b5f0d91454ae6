"""What a training is for: every SNR, another BER, or a code. These runs are not cut short."""

import numpy as np
import pytest
import torch
from support import TINY, TINY_RUN, bound_ber

import unfolded
from unfolded import PSADMM, UnfoldedError
from unfolded.detectors.linear import MMSE
from unfolded.evaluation import probe
from unfolded.link.simulation import Link
from unfolded.link.streams import Stream
from unfolded.system import System

SHORT = {"epochs": 4, "steps_per_epoch": 25, "starts": 2, "validation_symbols": 32768}
RUN = {"antennas": 6, "users": 6, "layers": 4, "preset": SHORT, "tuning": TINY}
DATA = Link(System(6, 6, 16), seed=9).batches(Stream.TEST, "test", 2**16)

pytestmark = [pytest.mark.xdist_group("aims"), pytest.mark.usefixtures("blank_figures")]


@pytest.fixture(scope="module")
def uncoded():
    return unfolded.train(**RUN)


def information(detector, snr_db):
    llr = torch.cat([detector.soft(batch.observe(snr_db)) for batch in DATA]).double().numpy()
    signs = 2.0 * torch.cat([detector.qam.bits(batch.x) for batch in DATA]).numpy() - 1
    return 1 - np.logaddexp(0, -signs * llr).mean() / np.log(2)


@pytest.mark.parametrize("snr_db", [0, 7, 15, 24, 33, 50, 80])
def test_a_table_is_no_worse_than_mmse_at_any_snr(uncoded, snr_db):
    ours, mmse = PSADMM(uncoded), MMSE(16)
    assert probe.ber(ours, DATA, snr_db) <= 1.05 * probe.ber(mmse, DATA, snr_db)
    assert information(ours, snr_db) >= information(mmse, snr_db) - 0.01


def test_a_table_for_a_code_is_trained_where_the_code_works(uncoded):
    table = unfolded.train(**RUN, code_rate="3/4")
    low, high = table.training["snr_db"]
    assert table.training["code_rate"] == 0.75
    assert information(PSADMM(table), low) < 0.83 < information(PSADMM(table), high)
    assert information(PSADMM(table), low) > information(PSADMM(uncoded), low)


@pytest.mark.usefixtures("shortcuts")
@pytest.mark.parametrize("target", [1e-2, 1e-4])
def test_target_ber_sets_the_training_snr(target):
    system = {"antennas": 8, "users": 4, "qam": 4, "layers": 6}
    table = unfolded.train(**RUN | system, target_ber=target, by_snr=False)
    snr_db = np.mean(table.training["snr_db"])
    assert bound_ber(snr_db) < target < bound_ber(snr_db - 2.5)
    assert "by_snr" not in table.extra


@pytest.mark.usefixtures("shortcuts")
def test_the_section_is_added_to_a_stored_table_without_changing_its_layers(table):
    keys = {"init": table, "preset": TINY | {"epochs": 0}, "tuning": TINY, "layers": 5}
    finished = unfolded.train(**keys)
    assert (finished.rho == table.rho).all() and (finished.alpha == table.alpha).all()
    assert len(finished.extra["by_snr"]["snr_db"]) == 3


@pytest.mark.usefixtures("shortcuts")
def test_idle_users_draw_no_warning_about_the_llrs(capsys):
    unfolded.train(**RUN | {"antennas": 32, "users": [4, 16]}, by_snr=False, output_dir=None)
    scan = capsys.readouterr().out.partition("for whole curves.")[2]
    assert "MMSE" in scan
    assert not any(f" {snr_db} " in scan.partition("The LLRs")[2] for snr_db in (50, 80))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"code_rate": 0.5, "target_ber": 1e-2}, "Give it or code_rate"),
        ({"target_ber": 1e-2, "snr_db": [3, 5]}, "not both"),
        ({"code_rate": 1.5}, "code_rate"),
        ({"target_ber": 0}, "target_ber"),
        ({"code_rate": 0.5, "model": "oampnet2"}, "model=ps_admm itself"),
        ({"by_snr": True, "model": "oampnet2"}, "model=ps_admm itself"),
        ({"code_rate": 0.5, "estimator": "batch"}, "its own loss"),
    ],
)
def test_an_aim_that_cannot_be_honoured_is_refused(keys, message):
    with pytest.raises(UnfoldedError, match=message):
        unfolded.train(**TINY_RUN, **keys)
