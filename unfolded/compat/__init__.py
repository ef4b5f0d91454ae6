"""All that serves only the configs, checkpoints and unfinished runs of earlier releases.

Released import paths must stay where they were: docs/development.md lists them.
"""
