"""PS-ADMM in integers. README.md specifies it."""
