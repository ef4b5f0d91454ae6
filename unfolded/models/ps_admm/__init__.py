"""Algorithm 1 of Zhang, Wang and Wang (arXiv:2104.08064), with learned penalties."""
