"""Fits the demapper of a finished table by bit cross-entropy."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import pairwise

import torch
from torch import Tensor

from unfolded.evaluation import probe
from unfolded.link.information import cross_entropy
from unfolded.link.qam import QAM
from unfolded.models.parameters import ReadOut, Values
from unfolded.tables.table import Table
from unfolded.training.task import Task

DEMAPPER_SYMBOLS = 2**15
ITERATIONS = 30
LEAST_LOSS = 1e-3  # Nats. Below it, a span of SNR has too few errors to go by.

Example = tuple[ReadOut, Tensor, QAM]  # With the sent symbols, and their constellation.


def fit_demapper(
    table: Table, tasks: Sequence[Task], symbols: int, snr_db: float | None = None
) -> Table:
    """The table with the demapper that L-BFGS finds on so many symbols for each span of SNR.

    The loss is the mean logarithm of each span's cross-entropy, so that high SNRs count too.
    A table that runs at one `snr_db` alone has one span, and records it as that of its training.
    """
    model, device = tasks[0].model, tasks[0].link.device
    if not _has_demapper(table, tasks[0]):
        return table
    edges = None
    if snr_db is not None:
        edges = _span_near(snr_db, table, tasks[0], symbols)
        table = replace(table, training={"snr_db": edges})
    spans = [span for task in tasks for span in _spans(table, task, symbols, edges)]
    known = model.values(table)
    first = known if model.soft_loss else {name: p.initial(1) for name, p in model.readout.items()}

    def raw_of(given: Values) -> Tensor:
        return torch.stack([p.raw(given[name]) for name, p in model.readout.items()])

    def values(raw: Tensor) -> dict[str, Tensor]:
        return {name: p.value(w) for (name, p), w in zip(model.readout.items(), raw, strict=True)}

    def loss(raw: Tensor) -> Tensor:
        """It adds its gradient to that of `raw` span by span, which takes less memory."""
        total = raw.new_zeros(())
        for examples in spans:
            fitted = values(raw)
            entropies = [cross_entropy(llr(fitted), x, qam).mean() for llr, x, qam in examples]
            term = (torch.stack(entropies).mean() + LEAST_LOSS).log() / len(spans)
            if raw.requires_grad:
                term.backward()
            total += term.detach()
        return total

    present = raw_of(known).to(device, torch.float32)
    found = minimized(loss, raw_of(first).to(present), ITERATIONS)
    # A fit can get stuck in a basin that is worse than the demapper that the table already has.
    if loss(present) < loss(found):
        found = minimized(loss, present, ITERATIONS)
    return model.with_values(table, values(found.cpu().double()))


@torch.enable_grad()
def minimized(loss: Callable[[Tensor], Tensor], start: Tensor, iterations: int) -> Tensor:
    """What L-BFGS finds. The loss has a graph, or else has added its gradient by itself."""
    free = start.clone().requires_grad_()
    optimizer = torch.optim.LBFGS(
        [free], max_iter=iterations, tolerance_change=1e-5, line_search_fn="strong_wolfe"
    )

    def closure() -> Tensor:
        optimizer.zero_grad()
        if (value := loss(free)).requires_grad:
            value.backward()
        return value.detach()

    optimizer.step(closure)
    return free.detach() if free.isfinite().all() else start


@torch.no_grad()
def _has_demapper(table: Table, task: Task) -> bool:
    (batch,) = task.link.batches(task.link.fitting_stream, "readout", 1)
    return task.detector(table).read_out(batch.observe(10.0)) is not None


def _span_near(snr_db: float, table: Table, task: Task, symbols: int) -> list[float]:
    """Around that SNR, or lower if the table makes too few errors there to go by."""
    detector, batches = (
        task.detector(table),
        task.link.batches(task.link.fitting_stream, "readout", symbols),
    )

    def too_few(snr_db: float) -> bool:
        return probe.ber(detector, batches, snr_db) < task.model.readout_bers[-1]

    centre = probe.walk(snr_db, -2, probe.SNR_LIMITS[0], too_few)
    return [centre - 1, centre + 1]


@torch.no_grad()
def _spans(
    table: Table, task: Task, symbols: int, edges: list[float] | None
) -> Iterator[list[Example]]:
    detector, qam = task.detector(table), task.link.qam
    batches = task.link.batches(task.link.fitting_stream, "readout", symbols)
    edges = edges or [probe.operating_snr(detector, batches, b) for b in task.model.readout_bers]
    for low, high in pairwise(edges):
        examples = []
        for batch in batches:
            seen = batch.observe(torch.linspace(low, high, len(batch.x))[:, None, None])
            read_out = detector.read_out(seen)
            assert read_out is not None
            examples.append((read_out, batch.x, qam))
        yield examples
