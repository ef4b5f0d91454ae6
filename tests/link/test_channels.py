import pickle

import h5py
import numpy as np
import pytest
import scipy.io
import torch
from numpy.testing import assert_allclose
from support import gaussian

from unfolded import UnfoldedError
from unfolded.link.files import matrix_file
from unfolded.link.files.channels import FileChannels
from unfolded.link.files.matrix_file import MatrixFile
from unfolded.link.models import Kronecker, Rayleigh, Rician
from unfolded.link.simulation import Link
from unfolded.link.streams import Stream
from unfolded.system import System

H = gaussian(np.random.default_rng(0), 6, 8, 3)
BUN = H.transpose(1, 2, 0)


def draw(model, count=4000, stream=Stream.TEST):
    link = Link(System(8, 3, 16), model)
    return link, link.channels(stream, torch.arange(count), link.rng(stream, "test"))


def test_kronecker_covariance():
    h = draw(Kronecker(correlation=0.7, user_correlation=0.4))[1].h.flatten(1).numpy()
    antennas, users = (
        c ** abs(np.arange(n)[:, None] - np.arange(n)) for c, n in ((0.7, 8), (0.4, 3))
    )
    assert_allclose(h.T @ h.conj() / len(h), np.kron(antennas, users), atol=0.07)


def test_rician_moments():
    power, k = draw(Rician(k_factor_db=10))[1].h.abs().square(), 10
    assert float(power.mean()) == pytest.approx(1, abs=0.01)
    assert float(power.square().mean()) == pytest.approx(
        (k**2 + 4 * k + 2) / (k + 1) ** 2, abs=0.02
    )


def test_impairments_and_the_definition_of_snr():
    link, channels = draw(Rayleigh(power_spread_db=20, estimation_error=0.1))
    assert float(channels.h.abs().square().mean()) == pytest.approx(1, abs=0.02)
    assert channels.h.abs().square().mean(1).std() > 0.7
    seen = link.send(channels, 4, torch.Generator().manual_seed(0)).observe(10.0)
    scale = seen.channel.scale
    unexplained = (seen.r - seen.sent @ seen.channel.h.mT) * scale
    assert float(unexplained.abs().square().mean()) == pytest.approx(3 + 3, rel=0.03)
    assert_allclose(seen.n0 * scale**2, 6, rtol=1e-5)


def test_streams_differ_and_repeat():
    first = [draw(Rayleigh(), 1, stream)[1].h[0, 0, 0].item() for stream in [*Stream, Stream.TEST]]
    assert len(set(first)) == 3
    assert first[2] == first[3]


def save_v73(path):
    data = np.empty(BUN.T.shape, [("real", "f8"), ("imag", "f8")])
    data["real"], data["imag"] = BUN.T.real, BUN.T.imag
    with h5py.File(path, "w", userblock_size=512) as file:
        file["H"] = data
    with path.open("r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file")


def save_hdf5(path):
    with h5py.File(path, "w") as file:
        file["run/h_freq"] = H.reshape(2, 3, 8, 3)


LAYOUTS = {
    "plain.npy": (lambda p: np.save(p, H), {}),
    "fortran.npy": (lambda p: np.save(p, np.asfortranarray(H)), {}),
    "pairs.npy": (lambda p: np.save(p, np.stack([H.real, H.imag], -1)), {"axes": "NBUC"}),
    "turned.npy": (lambda p: np.save(p, H.transpose(2, 0, 1)), {"axes": "UNB"}),
    "parts.npz": (lambda p: np.savez(p, h_re=H.real, h_im=H.imag, f=np.arange(6)), {}),
    "two.npz": (lambda p: np.savez(p, a=2 * H, b=H), {"key": "b"}),
    "v5.mat": (lambda p: scipy.io.savemat(p, {"H": BUN, "fc": 3.5e9}), {}),
    "split.mat": (lambda p: scipy.io.savemat(p, {"Hr": BUN.real, "Hi": BUN.imag}), {}),
    "struct.mat": (lambda p: scipy.io.savemat(p, {"run": {"H": BUN}}), {}),
    "v73.mat": (save_v73, {}),
    "subcarriers.h5": (save_hdf5, {}),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_every_layout_gives_the_same_matrices(tmp_path, monkeypatch, name):
    monkeypatch.setattr(matrix_file, "PIECE_ENTRIES", 50)
    save, options = LAYOUTS[name]
    save(tmp_path / name)
    file = MatrixFile(tmp_path / name, **options)
    assert max(map(len, file.pieces())) == 2
    assert_allclose(np.concatenate(list(file.pieces())), H)
    assert_allclose(file.take(np.array([4, 0, 4])), H[[4, 0, 4]])


def truncated(path):
    np.save(path, H)
    path.write_bytes(path.read_bytes()[:400])


def spoiled(value):
    return lambda path: np.save(path, np.concatenate([H, H[:1] * value]))


@pytest.mark.parametrize(
    ("name", "save", "message"),
    [
        (
            "a.npz",
            lambda p: np.savez(p, a=H, b=H),
            r"a \[6, 8, 3\].*channel.key=a or channel.key=b",
        ),
        (
            "a.mat",
            lambda p: scipy.io.savemat(p, {"H": BUN[..., :2]}),
            "(?s)axes=NBU: 8 matrices.*axes=BUN: 2 matrices",
        ),
        ("a.npy", lambda p: np.save(p, H.real), "is real"),
        ("a.npy", spoiled(np.nan), "matrix 7 .* NaN"),
        ("a.npy", spoiled(0), "matrix 7 .* all zeros"),
        ("a.npy", truncated, "truncated"),
        ("a.npy", lambda p: np.save(p, np.array([{}])), "pickled"),
        ("a.npy", lambda p: p.write_bytes(pickle.dumps(H)), "pickled"),
        ("a.npy", lambda p: None, "No such file"),
    ],
)
def test_refusals(tmp_path, name, save, message):
    save(tmp_path / name)
    with pytest.raises(UnfoldedError, match=message):
        FileChannels(path=str(tmp_path / name)).describe()


@pytest.mark.parametrize(
    ("normalize", "axes"), [("matrix", (1, 2)), ("user", 1), ("dataset", None)]
)
def test_blocks_are_contiguous_disjoint_and_normalised(tmp_path, normalize, axes):
    np.save(tmp_path / "h.npy", 1e-9 * H)
    model = FileChannels(path=str(tmp_path / "h.npy"), normalize=normalize)
    blocks = [draw(model, model.size(stream), stream)[1].h for stream in Stream]
    assert list(map(len, blocks)) == [4, 1, 1]
    expected = H / np.sqrt(np.mean(abs(H) ** 2, axis=axes, keepdims=True))
    assert_allclose(torch.cat(blocks), expected, atol=1e-6)


def test_two_matrices_are_too_few_to_train_on():
    with pytest.raises(UnfoldedError, match="at least three"):
        FileChannels(path=H[:2], axes="NBU").size(Stream.TRAIN)
