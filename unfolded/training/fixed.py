"""Tunes the baseline that learning has to beat: a table whose layers are all equal."""

from dataclasses import replace

from unfolded.evaluation.aim import Aim, CodeRate
from unfolded.link.simulation import Link
from unfolded.models.base import Model
from unfolded.models.ps_admm.model import is_paper_model
from unfolded.models.ps_admm.trials import Score
from unfolded.tables.table import Table
from unfolded.training.estimators import Smoothed
from unfolded.training.preset import Preset
from unfolded.training.task import Task
from unfolded.training.tuning.equal_layers import Search
from unfolded.training.tuning.sampler import Sampler

PAIRS = 2  # Of perturbations. A table of equal layers has few parameters.


class FixedTuner:
    """PS-ADMM's penalties are searched for. Any other model's numbers are trained.

    With `shares_inverse`, PS-ADMM's demapper takes the inverse of its layers.
    """

    def __init__(self, effort: Preset, shares_inverse: bool = False) -> None:
        self.effort, self.shares_inverse = effort, shares_inverse
        self._sampler: Sampler | None = None
        self._searches: dict[tuple[int, Score], Search] = {}

    def __call__(
        self, model: Model, link: Link, layers: int, snr_db: float, aim: Aim | None = None
    ) -> Table:
        """The best table at an SNR. For a code, PS-ADMM's demapper is tuned with its layers."""
        if is_paper_model(model):
            score = Score.NATS if isinstance(aim, CodeRate) else Score.BIT_ERRORS
            table = model.table(self._search(link, layers, score).values(snr_db), vars(link.system))
            return replace(table, training={"snr_db": [snr_db] * 2}) if table.readout else table
        from unfolded.training.fit import fit  # Lightning takes seconds to load.

        settings = [Task(link, model)], layers, self.effort, Smoothed(pairs=PAIRS)
        return fit(*settings, tied="everything", snr_db=[snr_db], soft=False).table

    def _search(self, link: Link, layers: int, score: Score) -> Search:
        """The searches on one link share their channels, and what they found at other SNRs."""
        if self._sampler is None or self._sampler.link is not link:
            self._sampler, self._searches = Sampler(link, self.effort.validation_symbols), {}
        points = max(self.effort.steps // 4, 1)
        search = Search(
            self._sampler, layers, points, self.effort.starts, score, self.shares_inverse
        )
        return self._searches.setdefault((layers, score), search)
