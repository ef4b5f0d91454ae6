"""What follows from a layer's output: complex estimates, or logits of levels or of symbols."""

import torch
from torch import Tensor

from unfolded.errors import UnfoldedError
from unfolded.link.channel import Observation
from unfolded.link.qam import QAM

LEAST_LOGIT = -60.0  # Below the largest. Denormal probabilities would be slow.


def checked(outputs: object, observation: Observation, qam: QAM, author: object) -> list[Tensor]:
    """Check what a network's `forward` has returned.

    Args:
        outputs: The returned value.
        observation: The network's input, T vectors on each of C channels.
        qam: The constellation.
        author: The network, which an error message names.

    Returns:
        Each layer's output: complex estimates [C, T, U], logits of the levels of the real and
        imaginary parts [C, T, U, 2, 2^Q], or logits of the symbols [C, T, U, 4^Q].

    Raises:
        UnfoldedError: If the value is not a list of such tensors.
    """
    shape = (*observation.r.shape[:2], observation.channel.h.shape[2])
    of_logits = (*shape, 2, 2**qam.planes), (*shape, qam.order)

    def fits(output: object) -> bool:
        if not isinstance(output, Tensor):
            return False
        return output.shape == shape if output.is_complex() else output.shape in of_logits

    wrong, listed = outputs, False
    if isinstance(outputs, list | tuple):
        misfits = [output for output in outputs if not fits(output)]
        if outputs and not misfits:
            return list(outputs)
        wrong, listed = misfits[0] if misfits else "nothing", True
    found = f"{wrong.dtype} {list(wrong.shape)}" if isinstance(wrong, Tensor) else repr(wrong)
    raise UnfoldedError(
        f"{type(author).__name__}.forward returned {'a list with ' if listed else 'no list, but '}"
        f"{found}. Return a list with each layer's complex estimates {list(shape)}, or its real "
        f"logits {list(of_logits[0])} or {list(of_logits[1])}."
    )


def mean(output: Tensor, qam: QAM) -> Tensor:
    """Turn a layer's output into soft symbols.

    Args:
        output: Estimates or logits, in one of the shapes that `checked` returns.
        qam: The constellation.

    Returns:
        The estimates themselves, or the mean symbols under the logits: complex [C, T, U].
    """
    if output.is_complex():
        return output
    probabilities = output.log_softmax(-1).clamp(min=LEAST_LOGIT).exp()
    if _is_by_part(output):
        return torch.view_as_complex(probabilities @ qam.levels(output))
    return torch.view_as_complex(probabilities @ _points(qam, output))


def estimate(output: Tensor, qam: QAM) -> Tensor:
    """Turn a layer's output into what is sliced for a decision.

    Args:
        output: Estimates or logits, in one of the shapes that `checked` returns.
        qam: The constellation.

    Returns:
        The estimates themselves, or the likeliest symbols under the logits: complex [C, T, U].
    """
    if output.is_complex():
        return output
    choices = qam.levels(output) if _is_by_part(output) else _points(qam, output)
    return torch.view_as_complex(choices[output.argmax(-1)])


def surprise(logits: Tensor, x: Tensor, qam: QAM) -> Tensor:
    """Compute the cross-entropy of each sent symbol.

    Args:
        logits: [C, T, U, 2, 2^Q] or [C, T, U, 4^Q].
        x: The sent symbols, complex [C, T, U].
        qam: The constellation.

    Returns:
        -log P(x) in nats, [C, T, U].
    """
    if _is_by_part(logits):
        index = ((torch.view_as_real(x) + qam.peak) / 2).long()
        return -logits.log_softmax(-1).gather(-1, index[..., None]).sum((-2, -1))
    places = 2 ** torch.arange(2 * qam.planes - 1, -1, -1, device=x.device)
    index = (qam.bits(x) * places).sum(-1, keepdim=True)
    return -logits.log_softmax(-1).gather(-1, index)[..., 0]


def llr(logits: Tensor, qam: QAM) -> Tensor:
    """Turn logits into the LLRs of the bits.

    Args:
        logits: [C, T, U, 2, 2^Q] or [C, T, U, 4^Q].
        qam: The constellation.

    Returns:
        log P(1)/P(0) of each bit, [C, T, U, 2Q].
    """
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
