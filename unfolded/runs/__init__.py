"""`train` and `evaluate`: from settings to a result, and the folder that holds it."""
