"""A released import path. See `unfolded.models.base`."""

from unfolded.models.base import Model as Learning

__all__ = ["Learning"]
