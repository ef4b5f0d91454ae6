"""A released import path. See `unfolded.models.base`."""

from unfolded.models.base import Model as Experiment
from unfolded.models.base import Tuner

__all__ = ["Experiment", "Tuner"]
