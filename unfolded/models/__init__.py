"""Unrolled detectors: the interface `Model`, PS-ADMM and OAMP-Net2. Start at `base.py`."""
