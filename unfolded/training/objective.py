"""The loss of each vector in a batch, as a function of that vector's own parameters."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from unfolded.errors import UnfoldedError
from unfolded.evaluation.aim import CodeRate
from unfolded.link.channel import Observation
from unfolded.link.information import cross_entropy, soft_symbol_errors
from unfolded.link.qam import QAM
from unfolded.link.streams import Stream
from unfolded.models.identity import is_ours
from unfolded.models.parameters import Layout, Values
from unfolded.models.ps_admm.model import is_paper_model
from unfolded.models.ps_admm.trials import Score, scores
from unfolded.training.mining import Miner
from unfolded.training.stages import second_pass
from unfolded.training.task import Task

LOSS_OFFSET = 0.05
NOISY_WEIGHT = 4.0  # Under the logarithm alone, low SNRs would hardly count.
MINING_SHARPNESS = 4.0  # Blunt enough to rank vectors that have no error.


def nats_per_bit(llr: Tensor, x: Tensor, qam: QAM) -> Tensor:
    """The cross-entropy of each vector, from its symbols x [..., U] and their LLRs [..., U, 2Q]."""
    bits = qam.carried(x).flatten(-2).sum(-1).clamp(min=1)
    return cross_entropy(llr, x, qam).flatten(-2).sum(-1) / bits


@torch.no_grad()
def takes_values_by_vector(task: Task, layers: int) -> bool:
    """Whether `run` gives the same if each entry of a parameter with a width is [C, T, 1].

    It does if it takes the entries one by one. The package's own models all do.
    """
    model, link = task.model, task.link
    parameters = model.trained(link.system.qam)
    if is_ours(type(model)) or not layers or not any(p.width for p in parameters.values()):
        return True
    layout, rng = Layout(parameters, layers), link.rng(Stream.TRAIN, "shapes")
    start = model.starts(link.system, layers, 10.0, 1, rng)[0]
    raw = (layout.free(start) + 0.1 * torch.randn(layout.size, generator=rng)).float()
    seen, raw = (
        link.send(link.sample(Stream.TRAIN, 3, rng), 5, rng).observe(10.0),
        raw.to(link.device),
    )
    plain = model.run(seen, layout.values(raw), link.qam)
    try:
        by_vector = model.run(
            seen, _by_vector(layout, raw.view(-1, 1, 1).expand(-1, 3, 5)), link.qam
        )
    except (RuntimeError, IndexError, ValueError, TypeError):
        return False
    return by_vector.shape == plain.shape and torch.allclose(by_vector, plain, 1e-2, 1e-2, True)


def _by_vector(layout: Layout, parameters: Tensor) -> dict[str, Tensor]:
    """From [P, C, T]. A number for the whole table differs only by channel."""
    values = layout.values(parameters[..., None])
    for name, parameter in layout.parameters.items():
        if not parameter.per_layer:
            values[name] = values[name].mean(-2, keepdim=True)
    return values


@dataclass(frozen=True)
class Objective:
    """One training batch. `layout` places the table's raw values among P free parameters."""

    task: Task
    layout: Layout
    observation: Observation
    extrinsic: Tensor | None = (
        None  # What a decoder adds to the LLRs, if the observation has a prior.
    )

    @property
    def x(self) -> Tensor:
        """The sent symbols, [C, T, U]."""
        assert self.observation.sent is not None
        return self.observation.sent

    @property
    def per_vector(self) -> int:
        """How many leading parameters may differ between the vectors of a channel.

        The others belong to the whole table, and may enter the factorisation.
        """
        return self.layout.size if self._in_trials else self.layout.per_layer_size

    @property
    def _in_trials(self) -> bool:
        """Whether `trials` can score the tables, which is much faster than detecting with each."""
        model = self.task.model
        return is_paper_model(model) and not model.soft_loss

    def __call__(self, parameters: Tensor, sharpness: float) -> Tensor:
        """Losses [C, T, K] for parameters [P, C, T, K]: each vector is run with K tables.

        The logarithm keeps the few vectors that fail altogether from ruling the gradient.
        """
        if isinstance(self.task.aim, CodeRate):
            bits = self.task.link.qam.carried(self.x).sum((-2, -1))[..., None]
            return self._scores(parameters, Score.NATS) / bits.clamp(min=1)
        if self._in_trials:
            return (self._scores(parameters, Score.SOFT_ERRORS, sharpness) + LOSS_OFFSET).log()
        seen, copies = self.observation, parameters.shape[-1]
        values = _by_vector(self.layout, parameters.flatten(-2))
        n0 = seen.n0.repeat_interleave(copies, dim=1) if seen.n0.shape[1] > 1 else seen.n0
        prior = None if seen.prior is None else seen.prior.repeat_interleave(copies, dim=1)
        repeated = Observation(
            seen.channel, seen.r.repeat_interleave(copies, dim=1), n0, None, prior
        )
        x, qam, model = self.x[:, :, None], self.task.link.qam, self.task.model
        losses = []
        if soft := model.soft_loss:
            llr = model.infer(repeated, values, qam, soft=True).unflatten(1, parameters.shape[2:])
            nats = nats_per_bit(
                llr if self.extrinsic is None else llr + self.extrinsic[:, :, None], x, qam
            )
            noisy = NOISY_WEIGHT * nats.clamp(max=1).square()
            losses.append(soft * (nats + LOSS_OFFSET).log() + noisy)
        if soft < 1:
            estimate = self._run(repeated, values).unflatten(1, parameters.shape[2:])
            errors = soft_symbol_errors(estimate, x, qam, sharpness)
            losses.append((1 - soft) * (errors + LOSS_OFFSET).log())
        return sum(losses[1:], losses[0])

    def hardest(self, parameters: Tensor, miner: Miner) -> "Objective":
        """The vectors that the table with `parameters` [P] finds hardest."""
        if isinstance(self.task.aim, CodeRate):  # There, every vector has something to teach.
            return self
        if self._in_trials:
            table = parameters[:, None, None, None]
            errors = self._scores(table, Score.SOFT_ERRORS, MINING_SHARPNESS)[..., 0]
        else:
            estimate = self._run(self.observation, self.layout.values(parameters))
            errors = soft_symbol_errors(estimate, self.x, self.task.link.qam, MINING_SHARPNESS)
        return replace(self, observation=miner.hardest(self.observation, errors))

    def with_feedback(self, parameters: Tensor, rng: torch.Generator) -> "Objective":
        """With a prior, part of which is what the table with `parameters` [P] finds without."""
        qam = self.task.link.qam
        first = self.task.model.infer(self.observation, self.layout.values(parameters), qam, True)
        observation, extrinsic = second_pass(self.task, self.observation, self.x, first, rng)
        return replace(self, observation=observation, extrinsic=extrinsic)

    def _scores(self, parameters: Tensor, score: Score, sharpness: float = 0.0) -> Tensor:
        values, qam = self.layout.values(parameters), self.task.link.qam
        tolerance = self.task.model.tolerance or 0.0  # type: ignore[attr-defined]
        return scores(self.observation, values, qam, score, sharpness, tolerance)

    def _run(self, observation: Observation, values: Values) -> Tensor:
        model = self.task.model
        estimate = model.infer(observation, values, self.task.link.qam)
        shape = (*observation.r.shape[:2], self.x.shape[-1])
        if not (isinstance(estimate, Tensor) and estimate.is_complex() and estimate.shape == shape):
            raise UnfoldedError(f"{type(model).__name__}.run must return complex [C, T, U].")
        return estimate
