"""Builds a C or C++ file of this folder with the kernel's flags and instruction set."""

import ctypes
import shutil
import subprocess
import sys
import tempfile
from functools import cache
from pathlib import Path

from unfolded.kernel import native

FLAGS = ["-O2", "-fno-math-errno", "-Wall", "-Wextra", "-shared", "-fPIC"]
TARGETS = {"avx2": ["-mavx2", "-mfma"], "avx512": ["-mavx512f", "-mavx512dq", "-mfma"]}


def compiled(name: str, *flags: str) -> ctypes.CDLL:
    return _built(name, *TARGETS.get(native.instruction_set(), []), *flags)


@cache
def _built(name: str, *flags: str) -> ctypes.CDLL:
    compiler = "gcc" if name.endswith(".c") else "g++"
    if not shutil.which(compiler):
        sys.exit(f"This needs {compiler}. On Debian: apt-get install {compiler}")
    with tempfile.TemporaryDirectory() as folder:
        source, library = Path(__file__).with_name(name), Path(folder, "library.so")
        subprocess.run([compiler, *FLAGS, *flags, source, "-o", library, "-lm"], check=True)
        return ctypes.CDLL(str(library))
