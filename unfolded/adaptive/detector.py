"""The adaptive PS-ADMM detector."""

from typing import Any

from torch import Tensor

from unfolded.detectors.inputs import Array, Call
from unfolded.link.channel import Channel
from unfolded.models import registry
from unfolded.models.base import Model
from unfolded.models.detector import Learned
from unfolded.tables.table import Table


class AdaptivePSADMM(Learned):
    """Runs an adaptive table on any size of channel, with a QAM order for each user.

    From one inverse per channel come an estimate z, its variance v and the coupling F between
    users. Starting from p = 0, each layer then takes one product:

        t ← p + step·(z - F·p)
        s ← b + clip((1 + sharpness/√v)·(t - b), -1, 1), where b is the nearest decision boundary
        p ← s + reflection·(s - t) + memory·(p - s)

    A learned fallback (the guard) then mixes the result with MMSE's where the layers are unsure.
    A table without layers has only MMSE, the search and that fallback.

    Every user's symbols lie on the odd integers. An all-zero column of h is an idle user: it
    changes nothing for the others, and its estimate and LLRs are zero.

    Args:
        table: The learned numbers.
        branches: 1 to 64. Further branches disturb t along the channel's weakest directions, and
            the decisions that fit r best are kept.
        paths: 0 to 64. So many paths of an ordered tree search compete with the branches.
        pool_priors: Whether the vectors of a channel share one filter under priors, which is
            faster, or each gets its own, which is better. By default the table decides.
        qam: The order or orders for calls that give none, if not the table's.
        trainable: Expose the numbers as a parameter `raw`. Any value keeps the constraint.
        model: An instance of `Adaptive` or of a subclass. It supplies `branches`, `paths` and
            `pool_priors` where they are left out. By default, there is one branch and no path.

    Raises:
        UnfoldedError: If the table is of another model, or an option is out of range.

    Example:
        >>> import torch, unfolded
        >>> detector = AdaptivePSADMM(unfolded.pretrained(8, 2, model="adaptive"), branches=4)
        >>> h = torch.eye(8, 2, dtype=torch.complex64)
        >>> r = h @ torch.tensor([1 - 1j, -3 + 1j])
        >>> detector.llr(r, h, 0.1, qam=[4, 16]).sign()
        tensor([[-1.,  1.,  0.,  0.],
                [ 1., -1.,  1., -1.]])
    """

    def __init__(
        self,
        table: Table,
        branches: int | None = None,
        paths: int | None = None,
        *,
        pool_priors: bool | None = None,
        qam: Any = None,
        trainable: bool = False,
        model: Model | None = None,
    ) -> None:
        base_model: Any = model or registry.load("adaptive")()
        options = {"branches": branches, "paths": paths, "pooling": pool_priors}
        given = {name: value for name, value in options.items() if value is not None}
        super().__init__(base_model.with_options(**given), table, qam, trainable)

    @property
    def branches(self) -> int:
        """How many branches run. It may be changed between calls."""
        return self.model.branches

    @branches.setter
    def branches(self, branches: int) -> None:
        model = self.model.with_branches(branches)
        model.values(self._table)  # It may refuse them.
        self.model = model

    @property
    def paths(self) -> int:
        """How many paths the search keeps. It may be changed between calls."""
        return self.model.paths

    @paths.setter
    def paths(self, paths: int) -> None:
        self.model = self.model.with_paths(paths)

    @property
    def pool_priors(self) -> bool | None:
        """None leaves it to the table. It may be changed between calls."""
        return self.model.pool_priors

    @pool_priors.setter
    def pool_priors(self, pool_priors: bool | None) -> None:
        self.model = self.model.with_pooling(pool_priors)

    def forward(  # type: ignore[override]
        self,
        r: Array,
        h: Array | Channel,
        n0: Array | float,
        qam: Any = None,
        *,
        prior: Array | None = None,
    ) -> Array:
        """Estimate the sent symbols, before slicing.

        Args:
            r: [..., B], or [..., B, T] for T vectors per channel.
            h: [..., B, U].
            n0: The noise variance, which may be zero: a number, or one per channel as [...].
            qam: The order from 4 to 1024, or one for each user as [U] or [..., U]. It may be left
                out if the table is for one order.
            prior: A decoder's LLRs, with the shape and the sign of what `llr` returns. They may be
                infinite. Where priors are pooled, a vector's result depends on the others.

        Returns:
            [..., U] or [..., U, T], in the inputs' precision and on their device. A NumPy `r`
            gives a NumPy result.

        Raises:
            UnfoldedError: If the shapes do not fit each other or the detector, or a value is not
                finite.
        """
        call = Call.of(r, h, n0)
        return call.shaped(self._detect(call, qam, prior, soft=False))

    def _cost(self) -> int:
        return self.branches + self.paths

    def _settings(self) -> dict[str, Any]:
        return {"branches": self.branches, "paths": self.paths, "pool_priors": self.pool_priors}

    def set_extra_state(self, state: Tensor) -> None:
        self.paths, self.pool_priors = 0, None  # For a state that names neither.
        self.model = self.model.with_branches(1)  # The saved table may have no layers.
        super().set_extra_state(state)
