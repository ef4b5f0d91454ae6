"""Monte-Carlo error rates with confidence intervals, studies and plots."""
