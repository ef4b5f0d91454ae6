"""The same command as `unfolded-train`, for use in a checkout."""

from unfolded.cli.train import main

if __name__ == "__main__":
    main()
