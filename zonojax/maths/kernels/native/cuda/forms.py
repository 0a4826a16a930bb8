"""A kernel's CUDA source for given sizes, and the rule for which sizes have one."""

import hashlib
import math
import re
from typing import NamedTuple

import numpy as np

from zonojax.maths.kernels.native.library import is_built
from zonojax.maths.kernels.native.signature import Shape

_LANES = 32
# For each kernel, the axes that a warp spreads over its lanes. The first must not be empty.
_NARROW = {
    "radius": "rows n",
    "gram": "rows n",
    "kalman": "p states n",
    "advance": "rows n",
    "least_squares": "rows n",
    "direction": "rows n",
    "window": "s",
    "window_sums": "s",
    "safe_shares": "m",
    "enclosure": "rows n",
}
_TAPES = ("enclosure", "at_points")
# A warp keeps the square of this many slopes.
_MOST_SYMBOLS = 256
# These are matrix products. Once their generators outgrow shared memory, XLA's are better.
_PRODUCTS = ("gram", "kalman", "least_squares")
_MOST_PRODUCT_BYTES = 40_000
_MOST_COLUMNS = 2**16


def has_cuda_kernels(program: str) -> bool:
    """Whether the text of a lowered program names a form."""
    return bool(re.search(r"zonojax_[a-z_]+_[0-9a-f]{8}\b", program))


class Form(NamedTuple):
    """A kernel in one floating type, for members of one size and a batch of any shape."""

    kernel: str
    dtype: str
    # The options, and the sizes of the axes that the kernel's signature names.
    sizes: tuple[tuple[str, int], ...]
    arguments: tuple[Shape, ...]
    results: tuple[Shape, ...]

    @property
    def name(self) -> str:
        """The name of its function, which no other form has."""
        return f"zonojax_{self.kernel}_{hashlib.sha256(repr(self).encode()).hexdigest()[:8]}"

    def __str__(self) -> str:
        sizes = ", ".join(f"{axis} {size}" for axis, size in self.sizes)
        return f"{self.kernel} in {self.dtype} ({sizes})"

    def suits_a_warp(self) -> bool:
        """Whether CUDA is the better choice. docs/gpus.md states this rule."""
        if self.kernel not in (*_NARROW, *_TAPES) or self.dtype not in ("float32", "float64"):
            return False
        sizes = dict(self.sizes)
        # A tape's twin runs only its own tape, so the self-check needs the CPU's kernel.
        if self.kernel in _TAPES and (sizes["symbols"] > _MOST_SYMBOLS or not is_built()):
            return False
        if self.kernel == "at_points":
            return 0 not in (sizes["inputs"], *self.results[0])
        narrow = [sizes[axis] for axis in _NARROW[self.kernel].split()]
        if narrow[0] == 0 or max(narrow) > _LANES or not all(map(math.prod, self.results)):
            return False
        if self.kernel == "safe_shares":
            return sizes["rows"] > 0
        columns = sizes["q"] + sizes["k"]
        if self.kernel in _PRODUCTS:
            return 0 < narrow[0] * columns * np.dtype(self.dtype).itemsize <= _MOST_PRODUCT_BYTES
        return 0 < columns <= _MOST_COLUMNS

    def source(self) -> str:
        """Its code. It takes a pointer to each buffer that is not empty, in XLA's order."""
        number = "double" if self.dtype == "float64" else "float"
        given = [f"in{i}" if math.prod(shape) else "" for i, shape in enumerate(self.arguments)]
        written = [f"out{i}" for i in range(len(self.results))]
        parameters = ["const int* batch", "const bool* needed"]
        parameters += [f"const {number}* {name}" for name in given if name]
        parameters += [f"{number}* {name}" for name in written]
        return _SOURCE.format(
            name=self.name,
            kernel=self.kernel.title().replace("_", ""),
            number=number,
            sizes=", ".join(f"{axis} = {size}" for axis, size in self.sizes),
            parameters=", ".join(parameters),
            counts=f"{len(given)}, {len(written)}",
            given=", ".join(name or "nullptr" for name in given),
            written=", ".join(written),
            result_sizes=", ".join(str(math.prod(shape)) for shape in self.results),
        )


_SOURCE = """#include "kernels.h"
using namespace zonojax;
struct Size {{ static constexpr int {sizes}; }};
using Kernel = {kernel}Kernel<{number}, Size>;
CONSTANT workspace_bytes = Layout<Kernel>::kWorkspaceBytes;
ENTRY(Layout<Kernel>::kWarps) {name}({parameters}, char* workspace) {{
  const Call<{number}, {counts}> buffers{{{{{given}}}, {{{written}}}}};
  run<Kernel>(batch, needed, buffers, {{{result_sizes}}}, workspace);
}}
"""
