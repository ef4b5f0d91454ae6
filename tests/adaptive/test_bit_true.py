"""The bit-true model: Python against C, and both against floating point."""

import ctypes
import json
import subprocess
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import ROOT, needs, random_guarded
from torch.nn.functional import softplus

from unfolded import AdaptivePSADMM, pretrained
from unfolded.adaptive.bit_true import integer, integer_guard
from unfolded.adaptive.bit_true.detector import BitTrue
from unfolded.detectors.linear import MMSE
from unfolded.link.models import Kronecker, Rayleigh
from unfolded.link.simulation import Link
from unfolded.link.streams import Stream
from unfolded.system import System

ARRAYS = (
    "coupling",
    "step",
    "slope",
    "reflection",
    "memory",
    "gain",
    "doubt_slope",
    "least_variance",
    "planes",
)
GUARD_ARRAYS = ("metric", "flat", "mmse_precision", "steady")
pytestmark = pytest.mark.usefixtures("shortcuts")


class Integers(ctypes.Structure):
    _fields_ = (
        *((name, ctypes.c_int) for name in ("users", "layers", "width")),
        *((name, ctypes.c_void_p) for name in ARRAYS),
        ("doubt_leak", ctypes.c_int32),
    )


class Guard(ctypes.Structure):
    _fields_ = (
        *((name, ctypes.c_void_p) for name in GUARD_ARRAYS),
        ("weights", ctypes.c_int32 * 12),
    )


@pytest.fixture(scope="module")
def c_model(tmp_path_factory):
    """Runs one vector, and gives each layer's t, s and p, and the LLRs."""
    path = tmp_path_factory.mktemp("c") / "bit_true.so"
    flags = [
        "-std=c99",
        "-pedantic",
        "-Wall",
        "-Wextra",
        "-Wconversion",
        "-Werror",
        "-shared",
        "-fPIC",
    ]
    flags += ["-fsanitize=undefined", "-fno-sanitize-recover=all"]
    subprocess.run(["gcc", *flags, ROOT / "unfolded/kernel/c/bit_true.c", "-o", path], check=True)
    library = ctypes.CDLL(str(path))

    def run(formats, inputs, doubt_leak, width):
        arrays = {name: np.ascontiguousarray(value, "i4") for name, value in inputs.items()}
        layers, users = arrays["step"].shape
        channel = Integers(
            users, layers, width, *(arrays[n].ctypes.data for n in ARRAYS), doubt_leak
        )
        outputs = [*np.zeros((3, layers, users, 2), "i4"), np.zeros((users, width), "i4")]
        words = np.array(formats, "i4")
        library.unfolded_bit_true(
            words.ctypes, ctypes.byref(channel), arrays["z"].ctypes, *(o.ctypes for o in outputs)
        )
        if "weights" in arrays:
            pointers = (arrays[name].ctypes.data for name in GUARD_ARRAYS)
            guard = Guard(*pointers, tuple(arrays["weights"].ravel()))
            signals = outputs[0][-1], arrays["mmse"], arrays["centre"], outputs[-1]
            library.unfolded_bit_true_guarded(
                words.ctypes,
                ctypes.byref(channel),
                ctypes.byref(guard),
                *(x.ctypes for x in signals),
            )
        return outputs

    return run


@needs("gcc")
@pytest.mark.filterwarnings("ignore:.*cannot hold")
@given(st.integers(0, 999), st.integers(6, 16), st.sampled_from([-10.0, 10.0, 50.0]))
def test_c_gives_the_same_integers(c_model, seed, bits, snr_db):
    orders = (4, 1024, 16, 64, 256)[: 2 + seed % 4]
    link = Link(
        System(6, 5, max(orders)),
        Rayleigh(power_spread_db=20),
        seed,
        orders=orders,
        user_counts=(4, 5),
    )
    detector = BitTrue(random_guarded(seed), link.order, bits)
    seen = link.batches(Stream.TEST, "t", 5)[0].observe(snr_db)
    inputs, a = detector.inputs(seen), detector.arithmetic
    states = integer.layers(inputs, a)
    llrs = integer.llrs(states[-1]["t"], inputs, a, 2 * link.qam.planes)
    own = {
        n: x[:, 0, 0] if n in ARRAYS[1:6] else x[0]
        for n, x in zip(inputs._fields, inputs[:-1], strict=False)
    }
    *found, found_llrs = c_model(a.formats, own, int(inputs.doubt_leak), llrs.shape[-1])
    for name, values in zip("tsp", found, strict=True):
        assert values.tolist() == [state[name][0, 0].tolist() for state in states]
    assert found_llrs.tolist() == llrs[0, 0].tolist()

    given = detector.guard_inputs(seen)
    own |= {name: x if name == "weights" else x[0] for name, x in given._asdict().items()}
    guarded = integer_guard.guarded(states[-1]["t"], inputs, given, a, llrs.shape[-1])
    found_llrs = c_model(a.formats, own, int(inputs.doubt_leak), llrs.shape[-1])[-1]
    assert found_llrs.tolist() == integer_guard.rounded(guarded, a)[0, 0].tolist()


@needs("gcc")
def test_golden_vectors_are_what_c_makes_of_their_inputs(cli, refusal, c_model):
    arguments = [
        "export",
        "model=adaptive",
        "antennas=16",
        "users=4",
        "qam=64",
        "golden=3",
        "seed=5",
        "output=g",
    ]
    cli(*arguments)
    manifest, files = json.loads(Path("g/golden.json").read_text("utf-8")), {}
    for name, about in manifest["files"].items():
        words = np.array(
            [int(line, 16) for line in Path("g", name).read_text("utf-8").splitlines()[1:]]
        )
        signed = words - (words >> about["bits"] - 1 << about["bits"])
        files[name.removesuffix(".hex")] = signed.reshape(about["shape"])
    assert manifest["seed"] == 5
    formats = [list(format.values()) for format in manifest["formats"].values()]
    for v in range(3):
        found = c_model(
            formats, {n: files[n][v] for n in ("z", *ARRAYS)}, int(files["doubt_leak"]), 6
        )
        assert [x.tolist() for x in found] == [files[n][v].tolist() for n in ("t", "s", "p", "llr")]
        own = {n: files[n][v] for n in ("z", "mmse", "centre", *ARRAYS, *GUARD_ARRAYS)}
        guarded = c_model(formats, own | {"weights": files["weights"]}, int(files["doubt_leak"]), 6)
        assert guarded[-1].tolist() == files["guarded_llr"][v].tolist()
    assert len(np.unique(files["llr"])) > 10
    assert "exists" in refusal(*arguments)


def test_rounding_is_half_up_and_saturation_symmetric():
    assert integer.shift(torch.tensor([-6, -5, -2, 1, 2, 6]), 2).tolist() == [-1, -1, 0, 0, 1, 2]
    arithmetic = integer.Arithmetic(integer.Formats.of(12, 2))
    assert arithmetic.limit("llr", torch.tensor([-128, -127, 0, 300])).tolist() == [
        -127,
        -127,
        0,
        127,
    ]
    assert (arithmetic.saturated["llr"], arithmetic.seen["llr"]) == (2, 4)


def test_twelve_bits_follow_floating_point():
    table, link = pretrained(32, 8, 16, model="adaptive"), Link(System(32, 8, 16))
    seen = link.batches(Stream.TEST, "test", 2**13)[0].observe(9.0)
    exact, rounded = AdaptivePSADMM(table), BitTrue(table, 16, 12)
    assert (exact.estimate(seen) - rounded.estimate(seen)).abs().median() < 0.01
    llr = exact.soft(seen)
    assert (llr - rounded.soft(seen))[llr.abs() < 2].abs().mean() < 0.2


def test_the_guard_holds_in_integers():
    link = Link(System(32, 8, 16), Kronecker(correlation=0.0, user_correlation=0.9))
    seen = (batch := link.batches(Stream.TEST, "test", 2**13)[0]).observe(9.0)
    rounded = BitTrue(pretrained(32, 8, 16, model="adaptive"), 16, 12)
    signs = 2.0 * link.qam.bits(batch.x) - 1
    ours, mmse = (softplus(-signs * d.soft(seen)).mean() for d in (rounded, MMSE(16)))
    assert ours < mmse + 0.01


def test_a_word_that_is_too_short_draws_a_warning(cli):
    command = ["export", "model=adaptive", "antennas=16", "users=4", "qam=1024", "golden=5"]
    assert "saturate" in cli(*command, "word_length=6", "snr_db=40", "output=short")
    assert "saturate" not in cli(*command, "word_length=12", "snr_db=40", "output=long")
