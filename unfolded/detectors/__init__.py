"""PS-ADMM and its baselines, behind the `Detector` interface. Nothing here reads or writes."""
