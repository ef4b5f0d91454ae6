"""An extension: channel estimation from pilots and soft decisions. Start at `rounds.py`.

Tensors have the axes G for grids, P for their pieces, F for subcarriers, T for OFDM symbols, U for
users and B for antennas. Symbols have unit energy. README.md has the equations.
"""
