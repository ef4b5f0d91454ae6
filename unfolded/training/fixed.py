"""Tunes the baseline that learning has to beat: a table whose layers are all equal."""

from unfolded.link.simulation import Link
from unfolded.models.base import Model
from unfolded.models.ps_admm.model import PSADMMModel
from unfolded.models.ps_admm.search import Data, Search
from unfolded.tables.table import Table
from unfolded.training.estimators import Smoothed
from unfolded.training.preset import Preset
from unfolded.training.task import Task

MOST_DATA = 16  # Times `validation_symbols`. The search uses all of it only where errors are rare.
PAIRS = 2  # Of perturbations. A table of equal layers has few parameters.


class FixedTuner:
    """PS-ADMM's penalties are searched for. Any other model's numbers are trained."""

    def __init__(self, effort: Preset) -> None:
        self.effort = effort
        self._data: Data | None = None
        self._searches: dict[int, Search] = {}

    def __call__(self, model: Model, link: Link, layers: int, snr_db: float) -> Table:
        if isinstance(model, PSADMMModel) and model.is_the_papers:
            return self._search(link, layers).table(snr_db)
        from unfolded.training.fit import fit  # Lightning takes seconds to load.

        settings = [Task(link, model)], layers, self.effort, Smoothed(pairs=PAIRS)
        return fit(*settings, tied="everything", snr_db=[snr_db], soft=False).table

    def _search(self, link: Link, layers: int) -> Search:
        """The searches on one link share their data, and what they found at other SNRs."""
        if self._data is None or self._data.link is not link:
            self._data, self._searches = Data(link, MOST_DATA * self.effort.validation_symbols), {}
        search = Search(self._data, layers, max(self.effort.steps // 4, 1), self.effort.starts)
        return self._searches.setdefault(layers, search)
