"""Unrolled detectors: the interfaces `Model` and `Network`, and the ones that ship."""

from . import detector as detector  # It registers itself as the detector that runs any `Model`.
