"""All that serves only the programs, configs, checkpoints and runs of earlier releases."""
