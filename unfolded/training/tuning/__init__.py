"""Searches for a few numbers of PS-ADMM: the fixed baseline, and a table's factors by SNR."""
