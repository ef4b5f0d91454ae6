"""The same command as `unfolded-evaluate`, for use in a checkout."""

from unfolded.cli.evaluate import main

if __name__ == "__main__":
    main()
