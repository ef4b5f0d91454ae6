"""The same command as `unfolded-train`, for use in a checkout."""

from unfolded.cli.main import train

if __name__ == "__main__":
    train()
