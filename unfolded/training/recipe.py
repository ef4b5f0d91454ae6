"""A released import path, which saved configs name. See `unfolded.training.preset`."""

from unfolded.training.preset import Preset as Recipe

__all__ = ["Recipe"]
