"""PS-ADMM whose penalties follow the noise and each user's gain, with learned relaxation."""
