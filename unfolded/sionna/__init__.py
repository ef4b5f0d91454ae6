"""Learned tables as blocks of Sionna 2."""

from unfolded.sionna.mimo import Detector
from unfolded.sionna.ofdm import OFDMDetector, OFDMDetectorWithPrior

__all__ = ["Detector", "OFDMDetector", "OFDMDetectorWithPrior"]
