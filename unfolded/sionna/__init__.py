"""Learned tables as blocks of Sionna 2."""

from unfolded.sionna.mimo import MIMODetector
from unfolded.sionna.ofdm import OFDMDetector, OFDMDetectorWithPrior

Detector = MIMODetector  # Its short name. `unfolded.Detector` is another class.

__all__ = ["Detector", "MIMODetector", "OFDMDetector", "OFDMDetectorWithPrior"]
