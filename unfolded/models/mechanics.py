"""A released import path. See `unfolded.models.base`."""

from unfolded.models.base import Model as Mechanics
from unfolded.models.identity import DEFINED
from unfolded.models.parameters import ReadOut

__all__ = ["DEFINED", "Mechanics", "ReadOut"]
