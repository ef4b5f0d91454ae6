"""Builds the kernel. All other settings are in pyproject.toml.

The kernel is a plain shared library, tied to neither Python's nor torch's version. It is optional:
without a compiler, the package installs and runs on torch alone.
"""

import sysconfig
from pathlib import Path

from setuptools import Extension, find_packages, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import CompileError, LinkError

KERNEL = Path("unfolded/kernel")
STABLE_ABI = not sysconfig.get_config_var("Py_GIL_DISABLED")  # A free-threaded Python has none.


class BuildKernel(build_ext):
    def build_extension(self, extension: Extension) -> None:
        extension.extra_compile_args.append("-fopenmp")
        extension.extra_link_args.append("-fopenmp")
        try:
            super().build_extension(extension)
        except (CompileError, LinkError):  # Without OpenMP, Python starts the threads.
            extension.extra_compile_args.pop()
            extension.extra_link_args.pop()
            super().build_extension(extension)

    def get_export_symbols(self, extension: Extension) -> list[str]:
        return []  # There is no PyInit function.


kernel = Extension(
    "unfolded.kernel._library",
    sources=[
        (KERNEL / name).as_posix()
        for name in ("batch.c", "c/unfolded.c", "c/portable.c", "c/avx2.c", "c/avx512.c")
    ],
    depends=[path.as_posix() for path in sorted(KERNEL.glob("c/*.h"))],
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
