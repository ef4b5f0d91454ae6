"""Detectors with weights of any shape, trained by backpropagation."""
