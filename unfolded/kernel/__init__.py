"""The compiled kernel: the C library in c/, and `native`, the one module that calls it."""
