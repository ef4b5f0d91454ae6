"""The `Model` interface, and a file or folder for each model."""
