"""Trains PS-ADMM with a few values of ρ, so that its layers share their matrix inverses.

The table has a few levels of ρ, and each layer has the number of its level. Each start groups its
layers by their ρ, wherever they lie. So the starts compete with different groups: in some the
levels alternate, and in others each serves a run of layers.
"""

from dataclasses import replace
from functools import partial

import numpy as np
import torch
from scipy.cluster.hierarchy import cut_tree, ward
from torch import Tensor

from unfolded.models.base import Model
from unfolded.models.parameters import Layout, Parameter, Values
from unfolded.models.ps_admm.model import inverses_of

LEVELS, CHOICE = "rho_levels", "rho_choice"
STILL = 0.01  # At this pace, a layer keeps its level. Letting it move gives no better tables.


def with_few_inverses(whole: Layout, starts: Tensor, model: Model) -> tuple[Layout, Tensor]:
    """Limit the number of distinct ρ.

    Args:
        whole: Where the table's values lie in a raw vector.
        starts: Such a vector for each start, [S, P].
        model: PS-ADMM's `inverses` is the limit. Other models have none.

    Returns:
        The layout and the starts with that limit. They stay as they are if they already keep it.
    """
    inverses = inverses_of(model)
    if not inverses or "rho" not in whole.places or len(whole.places["rho"].unique()) <= inverses:
        return whole, starts
    parameters = {name: known for name, known in whole.parameters.items() if name != "rho"}
    parameters[CHOICE] = Parameter(pace=STILL)
    parameters[LEVELS] = replace(whole.parameters["rho"], per_layer=False, width=inverses)
    layout = Layout(parameters, whole.layers, (), whole.frozen, partial(_derived, whole))
    values = [whole.values(start) for start in starts]
    return layout, torch.stack([layout.free(v | _grouped(v["rho"], inverses)) for v in values])


def _grouped(rho: Tensor, count: int) -> dict[str, Tensor]:
    """Ward's clusters of log ρ, from the lowest up."""
    logs = rho.log().numpy()
    groups = cut_tree(ward(logs[:, None]), count)[:, 0]
    means = np.array([logs[groups == group].mean() for group in range(count)])
    choice = means.argsort().argsort()[groups]
    return {LEVELS: torch.from_numpy(np.sort(means)).exp(), CHOICE: torch.from_numpy(choice)}


def _derived(whole: Layout, values: Values) -> Values:
    """Each layer's ρ, and whatever follows from that in the `whole` layout."""
    levels = values[LEVELS]
    chosen = values[CHOICE].detach().nan_to_num().round().clamp(0, len(levels) - 1).long()
    found = {"rho": levels.gather(0, chosen)}
    placed = {name: {**values, **found}[name] for name in whole.parameters}
    return {**found, **(whole.derive(placed) if whole.derive else {})}
