"""Off the CPU: on a GPU if there is one, and else on the device of fake_device.py."""

from contextlib import suppress

import pytest
import torch
from fake_device import DEVICE, fake_device
from lightning import Callback
from numpy.testing import assert_allclose
from support import TINY, TINY_RUN, noisy_prior, problem, random_guarded, random_table

import unfolded
from unfolded.adaptive.bit_true.detector import BitTrue
from unfolded.detectors import inputs
from unfolded.estimation.ofdm import Slot
from unfolded.link.simulation import Link
from unfolded.link.tr38901 import UMi

SMALL = {"antennas": 4, "users": 2}
BUDGET = {"max_bits": 1000, "min_channels": 8}
BRIEF = TINY | {"epochs": 1, "steps_per_epoch": 1, "starts": 1, "validation_symbols": 64}
pytestmark = pytest.mark.usefixtures("shortcuts")


@pytest.fixture
def device():
    """Without an index, as users type it."""
    if torch.cuda.is_available():
        yield "cuda"
    else:
        with fake_device():
            yield DEVICE.type


def test_a_misplaced_tensor_is_an_error(device):
    there = torch.ones(2, device=device)
    for fault in (lambda: there + torch.ones(2), lambda: torch.ones(3)[there.long()], there.numpy):
        with pytest.raises((RuntimeError, TypeError)):
            fault()
    assert (there * torch.tensor(2.0)).cpu().tolist() == [2, 2]


@pytest.mark.parametrize(
    ("make", "has_prior"),
    [
        (lambda: unfolded.detector(random_table(0, 8, 4, 16)), False),
        (lambda: unfolded.AdaptivePSADMM(random_guarded(1), 2, 8, qam=[4, 16, 16, 4]), True),
        (lambda: BitTrue(random_guarded(1), 16), False),
    ],
)
def test_detectors_give_the_cpus_results_in_chunks(device, monkeypatch, make, has_prior):
    monkeypatch.setattr(inputs, "CHUNK_MATRIX_ENTRIES", 4)
    r, h, x = map(torch.tensor, problem(0, 8, 4, 16))
    keys = {"prior": torch.tensor(noisy_prior(x, 16))} if has_prior else {}
    found = make()(r.to(device), h.to(device), 0.5, **keys)
    assert not found.is_cpu
    assert_allclose(found.cpu(), make()(r, h, 0.5, **keys), atol=1e-6)


def test_memory_does_not_grow_with_the_channels(monkeypatch):
    monkeypatch.setattr(inputs, "CHUNK_SYMBOLS", 36)
    detector, largest = unfolded.AdaptivePSADMM(random_guarded(1, 1), paths=8, qam=16), []
    for count in (16, 64):
        r, h, _ = map(torch.tensor, problem(0, 4, 4, 16, count=count))
        with fake_device() as mode:
            detector.llr(r.to(DEVICE), h.to(DEVICE), 0.5)
        largest.append(mode.largest)
    assert largest[0] == largest[1]


@pytest.mark.parametrize("model", ["ps_admm", "detnet"])
def test_training_does_as_well_as_on_the_cpu(device, model):
    keys = TINY_RUN | SMALL | {"layers": 1, "preset": BRIEF, "tuning": BRIEF, "snr_db": [9, 11]}
    found, expected = (unfolded.train(**keys, model=model, device=d) for d in (device, "cpu"))
    assert found.training["validation_ber"] == pytest.approx(
        expected.training["validation_ber"], 0.3
    )


@pytest.mark.parametrize(
    "keys",
    [
        {"detectors": ["mmse", "kbest", "adaptive_w12"], "budget": BUDGET},
        {"detectors": "mmse", "study": {"name": "coded", "frames": 2}},
    ],
)
def test_studies_count_the_cpus_errors(device, keys):
    found, expected = (
        unfolded.evaluate(**SMALL, **keys, snr_db=8, device=d) for d in (device, "cpu")
    )
    for key in {"ber", "bler"} & found[0].keys():
        assert [row[key] for row in found] == pytest.approx([row[key] for row in expected], 0.05)


@pytest.mark.parametrize("keys", [{}, {"paths": 8, "priors": True, "qam": [4, 16]}])
def test_a_training_step_of_the_adaptive_model_makes_few_uploads(keys):
    counts = []

    class Count(Callback):
        def on_train_batch_end(self, *_):
            counts.append(mode.uploads)
            if counts[1:]:
                raise InterruptedError

    keys = keys | SMALL | {"layers": 1, "snr_db": [9, 11], "callbacks": [Count()]}
    with fake_device() as mode, suppress(InterruptedError):
        preset = BRIEF | {"starts": 4, "steps_per_epoch": 2}
        unfolded.train(**keys, model="adaptive", preset=preset, device=str(DEVICE))
    assert 0 < counts[1] - counts[0] <= 40


def test_a_slot_with_mixed_orders_is_the_same_on_every_device(device):
    def received(device):
        link = Link(unfolded.System(4, 2, 16), UMi(), device=device, orders=(4, 16))
        slot, rng = Slot(link, 12, 30e3, 3e-7), torch.Generator().manual_seed(0)
        h = torch.randn(1, 12, 4, 2, dtype=torch.complex64, generator=rng)
        sent = slot.send(link.qam.draw((slot.data_symbols, 2), rng), rng, h)
        return slot.receive(sent, 10.0, estimated=True).r.cpu()

    assert_allclose(received(device), received("cpu"), rtol=1e-4)
