"""The adaptive detector in integers, and its golden vectors. See README.md."""
