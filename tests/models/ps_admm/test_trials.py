"""The scores of many tables at once are those of each table's own detector."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from support import algorithm_1, random_table

from unfolded import PSADMM
from unfolded.link.simulation import Link
from unfolded.link.streams import Stream
from unfolded.models.ps_admm.trials import Score, scores, scores_in_torch
from unfolded.system import System


def trial(system, tables, vectors=5):
    link = Link(system)
    rng = link.rng(Stream.TEST, "trial")
    seen = link.send(link.sample(Stream.TEST, 3, rng), vectors, rng).observe(11.0)
    tables = [random_table(seed, *vars(system).values()) for seed in range(tables)]
    each = [PSADMM(table).current_values(seen.n0) for table in tables]
    values = {name: torch.stack([v[name] for v in each], -1) for name in each[0]}
    return tables, seen, {name: x[..., None, None, :] for name, x in values.items()}, link.qam


@pytest.mark.parametrize(("tables", "tolerance"), [(1, 0), (19, 0), (8, 0.5)])
@pytest.mark.parametrize("system", [System(7, 5, 16), System(3, 1, 4), System(20, 17, 64)])
def test_bit_errors_are_those_of_the_papers_equations(instruction_set, system, tables, tolerance):
    tables, seen, values, qam = trial(system, tables)
    found = scores(seen, values, qam, Score.BIT_ERRORS, tolerance=tolerance)
    for channel, vector, k in np.ndindex(found.shape):
        r, h = seen.r[channel, vector].numpy(), seen.channel.h[channel].numpy()
        x0 = algorithm_1(tables[k], r.astype("c16"), h.astype("c16"), tolerance)
        wrong = qam.bits(x0) != qam.bits(seen.sent[channel, vector].numpy())
        on_a_boundary = abs((x0.view(float) + 1) % 2 - 1) < 1e-4  # In single precision.
        assert abs(found[channel, vector, k] - wrong.sum()) <= on_a_boundary.sum()


@pytest.mark.parametrize("score", [Score.SOFT_ERRORS, Score.NATS])
@pytest.mark.parametrize("system", [System(7, 5, 16), System(20, 17, 256)])
def test_the_soft_scores_are_those_of_torch(instruction_set, system, score):
    _, seen, values, qam = trial(system, 19)
    expected = scores_in_torch(seen, values, qam, score, 4.0)
    assert_allclose(scores(seen, values, qam, score, 4.0), expected, 5e-3, 5e-3)


def test_the_nats_are_the_cross_entropy_of_a_tables_llrs():
    tables, seen, values, qam = trial(System(7, 5, 16), 2)
    signs = 2.0 * qam.bits(seen.sent) - 1
    for table, found in zip(tables, scores(seen, values, qam, Score.NATS).unbind(-1), strict=True):
        expected = torch.log1p(torch.exp(-signs * PSADMM(table).soft(seen))).sum((-2, -1))
        assert_allclose(found, expected, 5e-3, 5e-3)
