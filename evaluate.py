"""The same command as `unfolded-evaluate`, for use in a checkout."""

from unfolded.cli.main import evaluate

if __name__ == "__main__":
    evaluate()
