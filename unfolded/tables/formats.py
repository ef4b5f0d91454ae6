"""The names and versions by which our files are recognised."""

FORMAT = "unfolded-table"
LOOKUP_FORMAT = "unfolded-lookup"
CHECKPOINT_FORMAT = "unfolded-checkpoint"
VERSIONS = (1, 2, 3)
