"""PS-ADMM whose penalties follow the noise and each user's gain, with learned relaxation."""

from . import detector as detector  # It registers itself as the one that runs this model.
