"""Builds the kernel. All other settings are in pyproject.toml.

The kernel is a plain shared library, tied to neither Python's nor torch's version. It is optional:
without a compiler, the package installs and runs on torch alone.
"""

import shutil
import subprocess
import sys
import sysconfig
import tempfile
from contextlib import suppress
from copy import copy
from pathlib import Path

from setuptools import Extension, find_packages, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import CompileError, LinkError

KERNEL = Path("unfolded/kernel")
FORMS = ("portable.c", "avx2.c", "avx512.c")  # One for each instruction set.
SOURCES = ["batch.c", "c/unfolded.c"]
SOURCES += [f"{folder}/{form}" for folder in ("c", "trials") for form in FORMS]
STABLE_ABI = not sysconfig.get_config_var("Py_GIL_DISABLED")  # A free-threaded Python has none.


class BuildKernel(build_ext):
    def build_extension(self, extension: Extension) -> None:
        if sys.platform == "win32":
            return self._build_for_windows(extension)
        if sys.platform != "darwin":  # There, a second OpenMP beside torch's ends the process.
            threaded = copy(extension)
            threaded.extra_compile_args = [*extension.extra_compile_args, "-fopenmp"]
            threaded.extra_link_args = ["-fopenmp"]
            with suppress(CompileError, LinkError):
                return super().build_extension(threaded)
        return super().build_extension(extension)  # Without OpenMP, Python starts the threads.

    def _build_for_windows(self, extension: Extension) -> None:
        """The kernel needs vector types that MSVC lacks, so pip fetches Zig's Clang to build it."""
        machine = "aarch64" if sysconfig.get_platform() == "win-arm64" else "x86_64"
        compiler = [sys.executable, "-m", "ziglang", "cc", "-target", f"{machine}-windows-gnu"]
        library = Path(self.get_ext_fullpath(extension.name))
        library.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory() as folder:  # It takes the linker's other files.
            built = Path(folder, "kernel.dll")
            arguments = ["-shared", *extension.extra_compile_args, *extension.sources, "-o", built]
            if subprocess.run([*compiler, *arguments]).returncode:
                raise CompileError("The package ziglang could not build the kernel.")
            shutil.copy(built, library)

    def get_export_symbols(self, extension: Extension) -> list[str]:
        return []  # There is no PyInit function.


kernel = Extension(
    "unfolded.kernel._library",
    sources=[(KERNEL / name).as_posix() for name in SOURCES],
    depends=[path.as_posix() for path in sorted(KERNEL.glob("*/*.h"))],
    extra_compile_args=[
        "-std=c99",
        "-O2",
        "-g0",
        "-fno-wrapv",
        "-fno-fast-math",
        "-fno-math-errno",
    ],
    libraries=["m"],
    optional=True,
    py_limited_api=STABLE_ABI,
)

setup(
    packages=[*find_packages(include=["unfolded*"]), "unfolded.conf"],
    ext_modules=[kernel],
    cmdclass={"build_ext": BuildKernel},
    options={"bdist_wheel": {"py_limited_api": "cp311"} if STABLE_ABI else {}},
)
