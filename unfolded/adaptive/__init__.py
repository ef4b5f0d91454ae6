"""An extension: PS-ADMM whose penalties follow the noise and each user's gain.

Start at `model.py`. docs/adaptive.md has the equations.
"""
