"""The detector interface, and the baselines that are not trained."""
