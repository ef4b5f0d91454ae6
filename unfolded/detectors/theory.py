"""The public import path of the paper's analysis. See `unfolded.models.ps_admm.theory`."""

from unfolded.models.ps_admm.theory import *  # noqa: F403
from unfolded.models.ps_admm.theory import __all__ as __all__
