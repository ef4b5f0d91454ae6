"""Channel matrices from users' files."""
