"""The adaptive detector in integers, and its golden vectors. See docs/bit-true.md."""
