"""Fits the guard of an adaptive table, so that it gains where it can and never trails MMSE."""

import heapq
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from operator import itemgetter

import numpy as np
import torch
from torch import Tensor

from unfolded.adaptive import guard
from unfolded.adaptive.model import SETTINGS
from unfolded.adaptive.training.guard_examples import (
    AWKWARD_BITS,
    LLR_LIMITS,
    LOG_SOFTENINGS,
    TASK_BITS,
    Case,
    Examples,
    awkward_cases,
    has_paths,
    task_cases,
)
from unfolded.link.information import bit_nats
from unfolded.progress import progress_bar
from unfolded.tables.table import Table
from unfolded.training.task import Task

SYMBOLS_PER_SYSTEM, MOST_SYSTEMS = 2**12, 160
ROUNDS, MINED = 4, 4  # Each round searches so many times the first systems for cases that lose.
# Below so many errors per bit, a case has too few to go by. No code gains from fewer nats per bit,
# and asking for them makes the guard sure where a transmitter may be at fault.
LEAST_ERRORS, LEAST_NATS = 1e-4, 1e-2
# On an impaired link all that counts is not to trail MMSE by more than so many nats. Asking for
# more there makes the guard fall back on MMSE whenever an ideal link's noise happens to be strong.
IMPAIRED_MARGIN = 0.005
TASK_WEIGHT = 2.0  # The weight of the training's tasks, beside 1 for the awkward systems.
VETO_ERRORS = 5.0  # The weight of errors, beside 1 for nats, where a veto avoids them safely.
PENALTIES = 4.0, 40.0, 1.5e5  # On a loss above MMSE's: its logarithm, itself and its square.
ITERATIONS = 150


def fit_guard(
    table: Table, tasks: Sequence[Task], symbols: int, searches: Sequence[bool] = (False, True)
) -> Table:
    """Fit a table's guards.

    Systems on which a guard fails are rare. So after a first fit, the kernel tries many more, and
    the worst of them join the next fit.

    Args:
        table: An adaptive table. One with layers and no guard gets both guards.
        tasks: The systems and channels that the table is for.
        symbols: The size of the validation set. The effort grows with it.
        searches: Which guards to fit: False for that without a search, and True for that with.

    Returns:
        The table with the new weights.
    """
    settings = {name: setting.initial(1).numpy() for name, setting in SETTINGS.items()}
    table = start = replace(table, parameters={**table.parameters, **settings})
    if table.layers and table.parameters.keys().isdisjoint(guard.NAMES):
        blank = {guard.WEIGHTS[0]: np.zeros(())}
        table, searches = replace(table, parameters={**table.parameters, **blank}), (False, True)
    systems = min(max(symbols // SYMBOLS_PER_SYSTEM, 2), MOST_SYSTEMS)
    rounds = min(ROUNDS, systems // 32)
    of_tasks: dict[bool, list[Examples]] = {searched: [] for searched in searches}
    awkward: dict[bool, list[Examples]] = {searched: [] for searched in searches}
    fitting = [task for task in tasks if has_paths(task) in searches]
    for case in task_cases(start, fitting, symbols):  # A blank guard would shift their SNRs.
        of_tasks[case.searched].append(case.examples(table, TASK_BITS))
    draw = partial(awkward_cases, tasks[0], searches=searches, layered=table.layers > 0)
    for number in progress_bar("Fitting the guard", range(1 + rounds), counted=False):
        if number:
            first = systems * (1 + (number - 1) * MINED)
            cases = _worst(table, draw(range(first, first + systems * MINED)), systems // 3)
        else:
            cases = draw(range(systems))
        for case in cases:
            awkward[case.searched].append(case.examples(table, AWKWARD_BITS * (2 if number else 1)))
        for searched in searches:
            table = solve(table, guard.PREFIXES[searched], of_tasks[searched], awkward[searched])
    return table


def _worst(table: Table, cases: Iterable[Case], count: int) -> Iterable[Case]:
    """Of the `count` cases that do worst against MMSE, those that nearly or really trail it."""
    scored = heapq.nlargest(
        count, ((case.shortfall(table), case) for case in cases), key=itemgetter(0)
    )
    return [case for shortfall, case in scored if shortfall > 0.2]


def solve(
    table: Table, prefix: str, of_tasks: Sequence[Examples], awkward: Sequence[Examples]
) -> Table:
    """Fit one guard by L-BFGS. With few cases, its weights stay near their start.

    Args:
        table: The table with the weights to start from.
        prefix: The prefix of that guard's names, from `guard.PREFIXES`.
        of_tasks: The bits of each case from the training's tasks.
        awkward: The bits of each case from the awkward systems.

    Returns:
        The table with the new weights, or unchanged if they are not finite.
    """
    names = [prefix + name for name in (*guard.WEIGHTS, "list_temper")]
    cases = [*of_tasks, *awkward]
    bits = Examples(*map(torch.cat, zip(*cases, strict=True)))
    case = torch.arange(len(cases)).repeat_interleave(torch.tensor([len(c.mmse) for c in cases]))
    groups = (of_tasks, TASK_WEIGHT), (awkward, 1.0)
    case_weights = torch.tensor([weight / len(group) for group, weight in groups for _ in group])

    impaired = torch.tensor([bool(c.impaired.any()) for c in cases])
    lowest = -torch.where(bits.impaired > 0, LLR_LIMITS[True], LLR_LIMITS[False])

    def by_case(llr: Tensor, wrong: Tensor) -> tuple[Tensor, Tensor]:
        """The cross-entropy, and a smooth rate of errors."""
        terms = bit_nats((llr + bits.extrinsic).maximum(lowest)), wrong
        nats, errors = (torch.zeros(len(cases)).index_add(0, case, bits.weight * x) for x in terms)
        return nats + LEAST_NATS, errors + LEAST_ERRORS

    numbers = torch.tensor([float(table.parameters.get(name, 0)) for name in names])
    start = numbers[:-1].view(len(guard.OUTPUTS), -1)
    # Steps are taken in whitened features, where L-BFGS needs far fewer.
    moments = bits.features.T @ bits.features / len(case) + 1e-3 * torch.eye(start.shape[1])
    whitening = torch.linalg.inv(torch.linalg.cholesky(moments))
    step = torch.zeros_like(start, requires_grad=True)
    temper = numbers[-1].clone().requires_grad_()
    optimizer = torch.optim.LBFGS(
        [step, temper], max_iter=min(ITERATIONS, len(cases)), line_search_fn="strong_wolfe"
    )
    mmse_nats, mmse_errors = by_case(bits.mmse, _wrong(bits.mmse + bits.extrinsic))
    vetoes = prefix == guard.PREFIXES[True]
    errors_weight = VETO_ERRORS if vetoes else 1.0
    wrong_by_list = (bits.list.sign() * 1e-3 + bits.extrinsic < 0).float()

    def loss() -> Tensor:
        optimizer.zero_grad()
        found = guard.Trust.of(bits.features, start + step @ whitening, bits.listed)
        llr = _mixed(bits, found, temper, table.layers > 0)
        wrong = _wrong(llr + bits.extrinsic)
        if vetoes:
            overturned = 1 / (1 + ((llr.abs() + 1e-3) / found.veto).square())
            wrong = wrong.lerp(wrong_by_list, bits.listed * overturned)
            llr = guard.vetoed(llr, bits.list, found.veto)
        nats, errors = by_case(llr, wrong)
        behind = (nats / mmse_nats).log().relu() + (errors / mmse_errors).log().relu()
        excess = (nats - mmse_nats - IMPAIRED_MARGIN * impaired).relu()
        relative = nats.log() + errors_weight * errors.log() + PENALTIES[0] * behind
        each = relative * ~impaired + PENALTIES[1] * excess + PENALTIES[2] * excess**2
        ridge = (step.square().sum() + temper.square()) * 30 / len(cases) ** 1.5
        total = case_weights @ each + ridge
        total.backward()
        return total

    with torch.enable_grad():
        optimizer.step(loss)
    found = torch.cat([(start + step @ whitening).flatten(), temper[None]]).detach().double()
    if not found.isfinite().all():
        return table
    fitted = {n: w for n, w in zip(names, found.numpy(), strict=True) if n in guard.NAMES}
    return replace(table, parameters={**table.parameters, **fitted})


def _wrong(llr: Tensor) -> Tensor:
    """A smooth count of errors."""
    return torch.sigmoid((-4 * llr).clamp(-30, 30))


def _mixed(bits: Examples, found: guard.Trust, temper: Tensor, layered: bool) -> Tensor:
    """`guard.mix` for single bits, with the layers' LLR interpolated in the log of `soften`."""
    sources = [(bits.mmse, found.mmse), (bits.list * temper.exp(), found.list * bits.heard)]
    if not layered:
        return guard.pooled(sources)
    first, second, *_ = LOG_SOFTENINGS
    place = ((found.soften.log() - first) / (second - first)).clamp(0, len(LOG_SOFTENINGS) - 1.001)
    below, above = (bits.layers.gather(1, place.long()[:, None] + i)[:, 0] for i in (0, 1))
    layers = below.lerp(above, place.frac()) / found.soften
    return guard.pooled([(layers, torch.ones(())), *sources])
