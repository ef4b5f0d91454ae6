"""An extension: detectors with weights of any shape. Start at `base.py`."""
