"""Compile every .pyx file in robustcvx/kernels. All else about the package is in pyproject.toml.

A failure leaves a package that works without the kernels, unless ROBUSTCVX_KERNELS is "required".
ROBUSTCVX_CHECKED=1 adds bounds checks and the address and undefined-behaviour sanitizers.
"""

import os
import runpy
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

FOLDER = Path("robustcvx/kernels")
SOURCES = runpy.run_path(str(FOLDER / "sources.py"))
IS_REQUIRED = os.environ.get("ROBUSTCVX_KERNELS") == "required"
IS_CHECKED = os.environ.get("ROBUSTCVX_CHECKED") == "1"

DIRECTIVES = {
    "language_level": 3,
    "boundscheck": IS_CHECKED,
    "initializedcheck": IS_CHECKED,
    "wraparound": False,
    "cdivision": True,
}
# With no fused multiply-add, every processor rounds alike.
FLAGS = ["-O3", "-g0", "-ffp-contract=off", "-fno-math-errno", "-fno-trapping-math"]
SANITIZERS = ["-O1", "-g", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"]


class BuildKernels(build_ext):
    """Build what has changed, and leave the checksum of its sources beside each module."""

    def run(self):
        kernels = self.extensions
        self.extensions = [kernel for kernel in kernels if not self._is_current(kernel)]
        for kernel in self.extensions:
            self._module(kernel).unlink(missing_ok=True)
        self.force = True
        super().run()
        for kernel in self.extensions:
            if (module := self._module(kernel)).exists():
                SOURCES["record"](module, Path(kernel.depends[0]))
        self.extensions = kernels

    def build_extension(self, kernel):
        folder = str(Path(self.build_temp, "cython"))
        plain = Extension(kernel.name, kernel.depends[:1])
        [translated] = cythonize(
            [plain], build_dir=folder, compiler_directives=DIRECTIVES, force=True, quiet=True
        )
        kernel.sources, kernel.include_dirs = translated.sources, [str(FOLDER)]
        if self.compiler.compiler_type != "msvc":
            kernel.extra_compile_args = FLAGS + SANITIZERS * IS_CHECKED
            kernel.extra_link_args = SANITIZERS * IS_CHECKED
        super().build_extension(kernel)

    def _module(self, kernel):
        return Path(self.get_ext_fullpath(kernel.name))

    def _is_current(self, kernel):
        return not self.force and SOURCES["matches"](self._module(kernel), Path(kernel.depends[0]))


setup(
    ext_modules=[
        Extension(
            f"robustcvx.kernels.{source.stem}",
            [source.as_posix()],
            depends=[source.as_posix()],
            optional=not IS_REQUIRED,
        )
        for source in sorted(FOLDER.glob("*.pyx"))
    ],
    cmdclass={"build_ext": BuildKernels},
)
