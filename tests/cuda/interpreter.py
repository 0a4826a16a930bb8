"""Runs a program's real PTX in NumPy, all threads at once. It models no time.

It follows NVIDIA's "Parallel Thread Execution ISA" for the instructions that the kernels compile
to, and refuses any other.
"""

import ctypes
import functools
import re

import numpy as np

from cuda import host
from cuda.memory import OFFSET_BITS, DeviceError, Memory

TYPES = {"pred": np.dtype(bool), "f32": np.dtype("f4"), "f64": np.dtype("f8")} | {
    f"{letter}{bits}": np.dtype(f"{kind}{bits // 8}")
    for letter, kind in zip("bus", "uui")
    for bits in (8, 16, 32, 64)
}
PLAIN = {
    "mov": lambda a: a,
    "cvta": lambda a: a,
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "mad": lambda a, b, c: a * b + c,
    "div": lambda a, b: a / b if a.dtype.kind == "f" else (a - np.fmod(a, b)) // b,
    "rem": np.fmod,
    "rcp": np.reciprocal,
    "sqrt": np.sqrt,
    "neg": np.negative,
    "abs": np.abs,
    "min": np.fmin,
    "max": np.fmax,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "xor": np.bitwise_xor,
    "not": np.invert,
    "popc": np.bitwise_count,
    "bfi": lambda a, b, at, bits: b & ~((1 << bits) - 1 << at) | (a & (1 << bits) - 1) << at,
}
ORDERED = {"eq": np.equal, "lt": np.less, "le": np.less_equal, "gt": np.greater}
ORDERED |= {"ge": np.greater_equal, "ne": lambda a, b: (a < b) | (a > b)}
ORDERED |= {"num": lambda a, b: (a == a) & (b == b)}
# Each of these holds where the ordered comparison named does not.
UNORDERED = {
    "equ": "ne",
    "neu": "eq",
    "ltu": "ge",
    "leu": "gt",
    "gtu": "le",
    "geu": "lt",
    "nan": "num",
}
TOGETHER = ("shfl", "vote", "bar")
MOST_INSTRUCTIONS = 20_000_000
# NumPy has no fused multiply-add.
FMA = """
extern "C" void f32(int n, float* a, float* b, float* c, float* d) {
  for (int i = 0; i < n; ++i) d[i] = __builtin_fmaf(a[i], b[i], c[i]);
}
extern "C" void f64(int n, double* a, double* b, double* c, double* d) {
  for (int i = 0; i < n; ++i) d[i] = __builtin_fma(a[i], b[i], c[i]);
}
"""
fma_library = functools.cache(lambda: host.library(FMA))


@functools.cache
def parsed(ptx):
    """Each instruction's guard, name and operands, and each label's place."""
    body = re.sub(r"//.*", "", ptx[ptx.index("{", ptx.index(".entry")) :])
    code, labels = [], {}
    for statement in body.split(";"):
        labels |= dict.fromkeys(re.findall(r"(\$\w+):", statement), len(code))
        statement = re.sub(r"^[\s{}]*(\$\w+:\s*)*", "", statement)
        if statement and not statement.startswith("."):
            guard, name, rest = re.fullmatch(
                r"(?:@(\S+)\s+)?(\S+)\s*(.*)", statement, re.S
            ).groups()
            code.append((guard, name.split("."), re.findall(r"\{.*?\}|[^,\s]+", rest)))
    return code, labels


class Threads:
    """The threads of a launch, with an array for each register."""

    def __init__(self, program, blocks, inputs, outputs):
        ptx, width = program.ptx, program.threads_a_block
        self.code, self.labels = parsed(ptx)
        self.ids = np.arange(blocks * width)
        shared = re.findall(r"\.shared \.align \d+ \.b8 (\w+)\[(\d+)\]", ptx)
        self.memory = Memory(inputs, outputs, [int(size) for _, size in shared], blocks, width)
        parameters = re.findall(r"\.param \.u64 (?:\.\w+ (?:\d+ )?)*(\w+)", ptx)
        assert len(parameters) == len(inputs) + len(outputs)
        names = [*parameters, *(name for name, _ in shared)]
        self.symbols = {name: number << OFFSET_BITS for number, name in enumerate(names, 1)}
        # CUDA's sine has a stack for huge arguments. Here its address is in no buffer.
        self.symbols |= dict.fromkeys(re.findall(r"__local_depot\d+", ptx), 1)
        self.kinds = {
            name: TYPES[kind] for kind, name in re.findall(r"\.reg \.(\w+)\s+(%?\w+)", ptx)
        }
        special = {
            "tid": self.ids % width,
            "ctaid": self.ids // width,
            "ntid": width,
            "nctaid": blocks,
        }
        self.registers = {
            f"%{name}.x": np.full(len(self.ids), own, "u4") for name, own in special.items()
        }
        self.decoded = functools.cache(self._decode)

    def array(self, operand, kind=None):
        """A register's own memory, as this type if that is as wide; or a constant."""
        if operand not in self.registers and (own := self.kinds.get(operand.rstrip("0123456789"))):
            self.registers[operand] = np.zeros(len(self.ids), own)
        if operand in self.registers:
            register = self.registers[operand]
            # A narrower type is the register's low bytes.
            return (
                register
                if kind is None
                else register.view(kind)[:: register.itemsize // kind.itemsize]
            )
        if operand[:2] in ("0f", "0d"):
            return np.full(len(self.ids), int(operand[2:], 16), f"u{kind.itemsize}").view(kind)
        number = self.symbols.get(operand) or int(operand.rstrip("U"), 0)
        return np.full(len(self.ids), number % 2**64, "u8").astype(kind)

    def _decode(self, line):
        """A function that runs the instruction on the threads of a mask."""
        _, (name, *options), operands = self.code[line]
        if name == "bar":
            assert options == ["warp", "sync"] and operands == ["-1"]
            return lambda on: np.add(self.memory.epochs, on, out=self.memory.epochs)
        if name in ("ld", "st") and options[0] != "param":
            return self._access(name, options, operands)
        if name == "mov" and "{" in "".join(operands):
            return self._halves(*operands)
        target, *sources = operands
        value, kind = self._value(name, options, sources)
        into = self.array(target.partition("|")[0])
        into = into.view(kind) if into.itemsize == kind.itemsize else into
        return lambda on: np.copyto(into, value(), "unsafe", on)

    def _halves(self, target, source):
        whole, parts = (source, target) if "{" in target else (target, source)
        halves = self.array(whole).view("u4").reshape(-1, 2).T
        pairs = [
            (self.array(name, TYPES["u32"]), half)
            for name, half in zip(re.findall(r"%?\w+", parts), halves)
            if name != "_"
        ]
        pairs = pairs if "{" in target else [pair[::-1] for pair in pairs]
        return lambda on: [np.copyto(*pair, where=on) for pair in pairs]

    def _access(self, name, options, operands):
        address, values = operands if name == "st" else operands[::-1]
        base, _, offset = address[1:-1].partition("+")
        base = self.array(base, None if base[0] == "%" else TYPES["u64"])
        space = options[0] if options[0] in ("global", "shared") else None
        assert set(options[:-1]) <= {space, "nc", "v2", "v4"}
        kind = TYPES[options[-1]]
        names = values.strip("{}").split(", ")
        registers = [
            self.array(own, kind) if name == "st" or kind.itemsize > 1 else self.array(own)
            for own in names
        ]

        def access(on):
            threads = on.nonzero()[0]
            addresses = base[threads].astype(int) + int(offset or 0)
            if name == "st":
                self.memory.store(
                    space, addresses, threads, np.stack([own[threads] for own in registers], 1)
                )
                return
            for register, column in zip(
                registers, self.memory.load(space, addresses, threads, kind, len(names)).T
            ):
                register[threads] = column

        return access

    def _value(self, name, options, sources):
        """A function that gives the instruction's result, and the result's type."""
        kind = TYPES[options[-1]]
        assert not {"ftz", "approx", "sat", "full"} & set(options), "it must round as IEEE says"
        if name == "ld":
            address = self.array(sources[0][1:-1], kind)
            return lambda: address, kind
        if name in TOGETHER:
            return self._exchange(name, options[1], sources), kind
        if name == "selp":
            a, b, chosen = *(self.array(own, kind) for own in sources[:2]), self.array(sources[2])
            return lambda: np.where(chosen, a, b), kind
        if name in ("shl", "shr"):
            a, count = self.array(sources[0], kind), self.array(sources[1], TYPES["u32"])
            shift = np.left_shift if name == "shl" else np.right_shift
            return lambda: shift(a, count.clip(0, 64).astype(kind)), kind
        if name in ("mul", "mad") and options[0] in ("wide", "hi"):
            return self._wide_product(options[0], kind, sources)
        arrays = [self.array(own, kind) for own in sources]
        if name == "setp":
            assert len(options) == 2
            if options[0] in UNORDERED:
                return lambda: ~ORDERED[UNORDERED[options[0]]](*arrays), TYPES["pred"]
            return lambda: ORDERED[options[0]](*arrays), TYPES["pred"]
        if name == "cvt":
            return self._conversion(options, arrays[0])
        if kind.kind == "f" and name in ("add", "sub", "mul", "div", "rcp", "sqrt", "fma"):
            # Without a rounding mode, the driver may fuse two of these.
            assert options[0] == "rn"
        if name == "fma":
            found = np.empty(len(self.ids), kind)
            pointers = [ctypes.c_void_p(array.ctypes.data) for array in (*arrays, found)]
            fused = getattr(fma_library(), options[-1])
            return lambda arrays=arrays: (fused(len(found), *pointers), found)[1], kind
        return functools.partial(PLAIN[name], *arrays), kind

    def _wide_product(self, part, kind, sources):
        wide = np.dtype(f"{kind.kind}{2 * kind.itemsize}")
        result = wide if part == "wide" else kind
        a, b = (self.array(own, kind) for own in sources[:2])
        added = self.array(sources[2], result) if sources[2:] else 0
        shift = 0 if part == "wide" else 8 * kind.itemsize
        return lambda: (a.astype(wide) * b >> shift).astype(result) + added, result

    def _conversion(self, options, source):
        kind = TYPES[options[-2]]
        if options[0] == "rzi":
            limits = np.iinfo(kind)
            return (
                lambda: (
                    np.nan_to_num(source.astype(float)).clip(limits.min, limits.max).astype(kind)
                ),
                kind,
            )
        assert options[:-2] in ([], ["rn"])
        return lambda: source.astype(kind), kind

    def _exchange(self, name, mode, sources):
        word = TYPES["u32"]
        members = self.array(sources[-1], word)
        if name == "vote":
            assert mode == "ballot"
            votes = self.array(sources[0])
            return lambda: np.packbits(votes, bitorder="little").view(word).repeat(32) & members
        values, lanes = (self.array(own, word) for own in sources[:2])
        if mode == "bfly":
            return lambda: values[self.ids ^ lanes & 31] & members
        assert mode == "idx"
        return lambda: values[self.ids & ~31 | lanes & 31] & members

    def _next(self, places):
        """The first line at which some threads can go on, and those. A warp shuffles as a whole."""
        for line in np.unique(places[places < len(self.code)]):
            on = places == line
            whole = on.reshape(-1, 32).all(axis=1).repeat(32)
            if self.code[line][1][0] not in TOGETHER:
                return line, on, np.array_equal(on, whole)
            if whole.any():
                return line, whole, True
        raise DeviceError("part of a warp waits at a shuffle that the rest does not reach")

    def run(self):
        """Threads that lag go first, so that those that a branch has parted meet again."""
        places, joins, count = np.zeros(len(self.ids), int), set(self.labels.values()), 0
        while places.min() < len(self.code):
            line, on, whole_warps = self._next(places)
            while True:
                guard, (name, *_), operands = self.code[line]
                taken = on & (self.array(guard.lstrip("!")) != (guard[0] == "!")) if guard else on
                if name in ("bra", "ret"):
                    places[on] = line + 1
                    places[taken] = self.labels[operands[0]] if name == "bra" else len(self.code)
                    break
                try:
                    if not guard or taken.any():
                        self.decoded(line)(taken)
                except (AssertionError, KeyError) as error:
                    error.add_note(f"in the instruction {self.code[line]}")
                    raise
                line, count = line + 1, count + 1
                if line in joins or (self.code[line][1][0] in TOGETHER and not whole_warps):
                    places[on] = line
                    break
            if count > MOST_INSTRUCTIONS:
                raise DeviceError("it does not end")


def run(program, *operands, blocks=None):
    """The results of a launch, on as many blocks as XLA would get unless `blocks` says."""
    planned, given, results = host.buffers(program, operands)
    workspace = np.full(planned.workspace_bytes, 0xFF, np.uint8)
    threads = Threads(program, blocks or planned.blocks, given, [*results, workspace])
    with np.errstate(all="ignore"):
        threads.run()
    threads.memory.copy_out()
    return results
