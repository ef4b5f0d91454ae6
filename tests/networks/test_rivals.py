"""DetNet and GEPNet against their equations, written as loops over one real-valued vector."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from support import problem

import unfolded
from unfolded import QAM, Channel, Observation, System
from unfolded.detectors.ep import EP
from unfolded.networks.detnet import DetNet
from unfolded.networks.gepnet import GEPNet

LEVELS = np.array([-3.0, -1, 1, 3])
pytestmark = pytest.mark.usefixtures("shortcuts")


def case(network):
    """The network's last output, its weights, and H, r and σ² of the interleaved real parts."""
    r, h, _ = problem(0, 4, 3, 16, count=1)
    seen = Observation.of(Channel(torch.tensor(h)), torch.tensor(r)[:, None], 0.5)
    h, r = seen.channel.h[0].numpy(), seen.r[0, 0].numpy()
    real_h = np.kron(h.real, np.eye(2)) + np.kron(h.imag, [[0, -1], [1, 0]])
    weights = {name: w.numpy() for name, w in network.double().state_dict().items()}
    output = network(seen, QAM(16))[-1][0, 0].detach()
    return output, weights, real_h, np.c_[r.real, r.imag].ravel(), seen.n0.item() / 2


def affine(weights, name, x):
    return weights[f"{name}.weight"] @ x + weights.get(f"{name}.bias", 0)


def relu(x):
    return np.maximum(x, 0)


def silu(x):
    return x / (1 + np.exp(-x))


def test_detnet_follows_its_equations():
    torch.manual_seed(0)
    network = DetNet(System(4, 3, 16), 3, residual=0.3)
    network.steps.data.uniform_()
    output, w, h, r, _ = case(network)
    x, v = np.zeros(6), np.zeros(12)
    for k, (first, second) in enumerate(w["steps"]):
        q = x + first * h.T @ r / 4 - second * h.T @ h @ x / 4
        z = relu(affine(w, f"w1.{k}", np.r_[q, v]))
        x = 0.3 * x + 0.7 * affine(w, f"w2.{k}", z).reshape(6, 4) @ LEVELS
        v = 0.3 * v + 0.7 * affine(w, f"w3.{k}", z)
    assert_allclose(torch.view_as_real(output).flatten(), x, atol=1e-10)


def gru(w, x, state):
    a, b = (
        np.split(w[f"gru.weight_{s}"] @ y + w[f"gru.bias_{s}"], 3)
        for s, y in (("ih", x), ("hh", state))
    )
    reset, keep = (1 / (1 + np.exp(-a[i] - b[i])) for i in (0, 1))
    return keep * state + (1 - keep) * np.tanh(a[2] + reset * b[2])


def test_gepnet_follows_its_equations():
    torch.manual_seed(0)
    network = GEPNet(System(4, 3, 16), 3, damping=0.6)
    torch.nn.init.normal_(network.read_out[-1].weight, std=0.1)
    output, w, h, r, noise = case(network)
    g, level, nodes = h.T @ h, np.log(noise / 4) / 2 + 1, range(6)
    u = [affine(w, "embed", np.r_[h[:, k] @ r / 12, g[k, k] / 4, level]) for k in nodes]
    states, precision, pull = np.zeros((6, 64)), np.full(6, 0.2), np.zeros(6)

    def message(k, j):
        edge = affine(w, "edge", np.r_[g[k, j] * (k != j) / 2**0.5])
        hidden = affine(w, "own", np.r_[u[k], level]) + affine(w, "other", u[j]) + edge
        return relu(affine(w, "middle", relu(hidden)))

    for _ in range(3):
        covariance = np.linalg.inv(g / noise + np.diag(precision))
        variance = 1 / (1 / covariance.diagonal() - precision)
        mean = variance * (covariance @ (h.T @ r / noise + pull) / covariance.diagonal() - pull)
        for _ in range(2):
            heard = [
                affine(w, "message", sum(message(k, j) for j in nodes) / 24**0.5) for k in nodes
            ]
            for k in nodes:
                own = np.r_[heard[k], mean[k] / 3, np.log(variance[k]) / 2 + 1]
                states[k] = gru(w, own, states[k])
            u = [affine(w, "node", state) for state in states]
            u = [(x - x.mean()) / np.sqrt(x.var() + 1e-5) for x in u]
        gaps = []
        for k in nodes:
            hidden = silu(affine(w, "read_out.2", silu(affine(w, "read_out.0", u[k]))))
            *correction, temper = affine(w, "read_out.4", hidden)
            logits = 2 * np.array(correction)
            logits -= np.exp(np.clip(temper, -6, 3)) * (mean[k] - LEVELS) ** 2 / variance[k] / 2
            gaps.append(logits - logits.max())
            p = np.exp(gaps[k]) / np.exp(gaps[k]).sum()
            spread = max(p @ (LEVELS - p @ LEVELS) ** 2, 2e-4)
            if (fresh := 1 / spread - 1 / variance[k]) > 0:
                precision[k] = 0.6 * precision[k] + 0.4 * fresh
                pull[k] = 0.6 * pull[k] + 0.4 * (p @ LEVELS / spread - mean[k] / variance[k])
    assert_allclose(output.view(6, 4), np.array(gaps) / (1 - np.array(gaps) / 5), atol=1e-4)


def test_an_untrained_gepnet_decides_as_ep_does():
    r, h, _ = problem(1, 6, 6, 16, count=100)
    seen = Observation.of(Channel(torch.tensor(h)), torch.tensor(r)[:, None], 0.5)
    levels = GEPNet(System(6, 6, 16), 4).double()(seen, QAM(16))[-1].argmax(-1) * 2.0 - 3
    expected = QAM(16).slice(EP(16, iterations=4, damping=0.9).estimate(seen))
    assert (torch.view_as_complex(levels) == expected).double().mean() > 0.995


@pytest.mark.parametrize("model", ["detnet", "gepnet"])
def test_a_rival_trains_from_its_name(model):
    preset = {"epochs": 1, "steps_per_epoch": 2, "batch_symbols": 16, "validation_symbols": 64}
    table = unfolded.train(model=model, antennas=4, users=2, layers=2, preset=preset, snr_db=15)
    assert (table.model, table.layers, table.training["preset"]["starts"]) == (model, 2, 1)


def test_the_shipped_gepnet_is_at_least_level_with_tuned_ep():
    budget = {"min_channels": 1500, "vectors_per_channel": 1, "max_bits": 1}
    gepnet, ep = unfolded.evaluate(
        model="gepnet", antennas=8, users=8, snr_db=20, detectors=["learned", "ep"], budget=budget
    )
    assert gepnet["ser"] <= ep["ser"] < 0.03
