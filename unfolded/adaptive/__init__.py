"""An extension: PS-ADMM whose penalties follow the noise and each user's gain.

Start at `model.py`. README.md has the equations.
"""
