"""All of training that knows Lightning, and the processes that it runs in."""
