from itertools import pairwise

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from support import problem

from unfolded import UnfoldedError
from unfolded.models.ps_admm import iteration, theory
from unfolded.system import System

SLACK = 1e-8


@st.composite
def runs(draw, iterations=40):
    """A run that meets Theorem 1's conditions. Its states start after the first iteration."""
    planes = draw(st.integers(1, 3))
    (r,), (h,), _ = map(torch.tensor, problem(draw(st.integers(0, 999)), 8, 3, 4**planes, count=1))
    gram = h.mH @ h
    top = float(torch.linalg.eigvalsh(gram)[-1])
    rho = draw(st.floats(1.42, 3)) * top
    shares = torch.tensor([draw(st.floats(0, 0.95)) for _ in range(planes)], dtype=torch.float64)
    alpha = [float(share) * 4**i * rho for i, share in enumerate(shares)]
    assert theory.conditions(h, rho, alpha).hold
    inverse = torch.linalg.inv(gram + rho * torch.eye(3, dtype=torch.float64))
    penalties = iteration.Penalties(
        shares.new_full((iterations,), rho), (1 / (1 - shares)).expand(iterations, -1)
    )
    states = []
    for before, after in iteration.iterate(h.mH @ r, lambda b, _: inverse @ b, penalties):
        states.append(after)
        if len(states) > 2 and theory.residual(before, after) < 1e-16:
            break
    return states, (r, h, rho, alpha), top


def squared(x):
    return x.abs().square().sum()


@given(runs())
def test_lemma_1_bounds_the_dual_step(run):
    states, _, top = run
    for a, b in pairwise(states):
        assert squared(b.y - a.y) <= top**2 * squared(b.x0 - a.x0) + SLACK


@given(runs())
def test_lemma_2_the_lagrangian_falls_enough(run):
    states, (r, h, rho, alpha), top = run
    of_x0 = (rho + torch.linalg.eigvalsh(h.mH @ h)[0]) / 2 - top**2 / rho
    for a, b in pairwise(states):
        before, after = (theory.augmented_lagrangian(s, r, h, rho, alpha) for s in (a, b))
        steps = enumerate(zip(alpha, a.planes, b.planes, strict=True))
        least = sum((4**i * rho - al) / 2 * squared(new - old) for i, (al, old, new) in steps)
        least += of_x0 * squared(b.x0 - a.x0)
        assert before - after >= least - SLACK
        assert least >= theory.descent_constant(h, rho, alpha) * theory.residual(a, b) - SLACK


@given(runs())
def test_lemma_3_the_lagrangian_is_bounded_below(run):
    states, (r, h, rho, alpha), _ = run
    for state in states:
        floor = theory.objective(state.symbols, state.planes, r, h, alpha)
        assert theory.augmented_lagrangian(state, r, h, rho, alpha) >= floor - SLACK


@settings(max_examples=10)
@given(runs(iterations=20_000))
def test_the_limit_is_stationary_and_reached_within_the_bound(run):
    states, (r, h, rho, alpha), _ = run
    limit = states[-1]
    for i, x in enumerate(limit.planes):
        gradient = torch.view_as_real(2**i * h.mH @ (h @ limit.symbols - r) - alpha[i] * x)
        point = torch.view_as_real(x)
        assert torch.allclose((point - gradient / rho).clamp(-1, 1), point, atol=1e-5)
    slow = sum(theory.residual(a, b) >= 1e-2 for a, b in pairwise(states))
    assert slow <= theory.iteration_bound(states[0], limit, r, h, rho, alpha, 1e-2) + SLACK


def test_values_on_a_problem_small_enough_to_work_out():
    h, r = torch.tensor([[2 + 0j]]), torch.tensor([1 + 0j])
    state = iteration.State(
        (torch.tensor([1 + 0j]),), torch.tensor([3 + 0j]), torch.tensor([5 + 7j])
    )
    assert theory.augmented_lagrangian(state, r, h, 6.0, [2.0]) == 12.5 - 1 + 10 + 12
    assert theory.conditions(h, 5.7, [1.0]).hold
    assert not theory.conditions(h, 5.6, [1.0]).hold
    assert not theory.conditions(h, 6.0, [6.0]).hold
    with pytest.raises(UnfoldedError, match="conditions"):
        theory.iteration_bound(state, state, r, h, 1.0, [0.5], 1e-3)
    assert theory.multiplications(System(8, 3, 16), 10) == 9 + 36 + 24 + 150
    assert theory.multiplications(System(8, 3, 16), 10, distinct_rhos=10) == 90 + 36 + 24 + 150
