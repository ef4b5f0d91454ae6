"""The model that trains the layers of the shipped PS-ADMM tables."""

from unfolded import PSADMMModel


class PlainStarts(PSADMMModel):
    """PS-ADMM as it is. As a subclass, it trains from `starts` and not from the patterns."""
