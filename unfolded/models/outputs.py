"""What follows from a layer's output: complex estimates, or logits of levels or of symbols."""

import torch
from torch import Tensor

from unfolded.errors import UnfoldedError
from unfolded.link.channel import Observation
from unfolded.link.qam import QAM

LEAST_LOGIT = -60.0  # Below the largest. Denormal probabilities would be slow.


def checked(outputs: object, observation: Observation, qam: QAM, author: object) -> list[Tensor]:
    """The outputs of `author.forward`, if they are what `Network` asks for."""
    shape = (*observation.r.shape[:2], observation.channel.h.shape[2])
    of_logits = (*shape, 2, 2**qam.planes), (*shape, qam.order)

    def fits(output: object) -> bool:
        if not isinstance(output, Tensor):
            return False
        return output.shape == shape if output.is_complex() else output.shape in of_logits

    if isinstance(outputs, list | tuple) and outputs and all(map(fits, outputs)):
        return list(outputs)
    listed = isinstance(outputs, list | tuple)
    wrong = next((x for x in outputs if not fits(x)), "nothing") if listed else outputs  # type: ignore[attr-defined]
    found = f"{wrong.dtype} {list(wrong.shape)}" if isinstance(wrong, Tensor) else repr(wrong)
    raise UnfoldedError(
        f"{type(author).__name__}.forward returned {'a list with ' if listed else 'no list, but '}"
        f"{found}. Return a list with each layer's complex estimates {list(shape)}, or its real "
        f"logits {list(of_logits[0])} or {list(of_logits[1])}."
    )


def mean(output: Tensor, qam: QAM) -> Tensor:
    """The estimates, or the mean symbols under the logits: complex [C, T, U]."""
    if output.is_complex():
        return output
    probabilities = output.log_softmax(-1).clamp(min=LEAST_LOGIT).exp()
    if _is_by_part(output):
        return torch.view_as_complex(probabilities @ qam.levels(output))
    return torch.view_as_complex(probabilities @ _points(qam, output))


def estimate(output: Tensor, qam: QAM) -> Tensor:
    """The estimates, or the likeliest symbols: complex [C, T, U]."""
    if output.is_complex():
        return output
    choices = qam.levels(output) if _is_by_part(output) else _points(qam, output)
    return torch.view_as_complex(choices[output.argmax(-1)])


def surprise(logits: Tensor, x: Tensor, qam: QAM) -> Tensor:
    """-log P(x) of each sent symbol, in nats: [C, T, U]."""
    if _is_by_part(logits):
        index = ((torch.view_as_real(x) + qam.peak) / 2).long()
        return -logits.log_softmax(-1).gather(-1, index[..., None]).sum((-2, -1))
    places = 2 ** torch.arange(2 * qam.planes - 1, -1, -1, device=x.device)
    index = (qam.bits(x) * places).sum(-1, keepdim=True)
    return -logits.log_softmax(-1).gather(-1, index)[..., 0]


def llr(logits: Tensor, qam: QAM) -> Tensor:
    """log P(1)/P(0) of each bit: [C, T, U, 2Q]."""
    logits = logits.log_softmax(-1).clamp(min=LEAST_LOGIT)
    if _is_by_part(logits):
        levels = qam.levels(logits)
        labels = qam.bits(torch.complex(levels, levels))[:, 0::2]
    else:
        labels = _labels(qam, logits)
    one, zero = (logits.exp() @ side.to(logits) for side in (labels, 1 - labels))
    ratios = one.log() - zero.log()
    return ratios.mT.flatten(-2) if _is_by_part(logits) else ratios


def _is_by_part(logits: Tensor) -> bool:
    return logits.ndim == 5


def _labels(qam: QAM, like: Tensor) -> Tensor:
    """The bits of the symbols 0, 1, ...: [4^Q, 2Q]."""
    shifts = torch.arange(2 * qam.planes - 1, -1, -1, device=like.device)
    return torch.arange(qam.order, device=like.device)[:, None] >> shifts & 1


def _points(qam: QAM, like: Tensor) -> Tensor:
    """Their real and imaginary parts: [4^Q, 2]."""
    return torch.view_as_real(qam.modulate(_labels(qam, like))).to(like)
