"""Sixteen-lane vectors as Python operators over LLVM IR.

LLVM splits these vectors to fit whatever registers the processor has, so code written with
them is portable. The few instruction-specific operations are in `instructions`.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, Self

from llvmlite import ir

from bigfam.kernels.layout import LANES

I1, I8, I16, I32, I64 = (ir.IntType(bits) for bits in (1, 8, 16, 32, 64))
F32, F64 = ir.FloatType(), ir.DoubleType()


def _operator(on_integers: str, on_floats: str = "") -> Callable[["Value", Any], "Value"]:
    def apply(self: "Value", other: Any) -> "Value":
        method = on_integers if isinstance(self.element, ir.IntType) else on_floats
        return Value(self.builder, getattr(self.builder, method)(self.raw, self.like(other).raw))

    return apply


def _call(builder: Any, name: str, returns: Any, arguments: list[Any]) -> Any:
    signature = ir.FunctionType(returns, [argument.type for argument in arguments])
    return builder.call(builder.module.globals.get(name) or ir.Function(builder.module, signature, name), arguments)


class Value:
    """A scalar or a vector. Python numbers on the right of an operator fill every lane."""

    def __init__(self, builder: Any, raw: Any) -> None:
        self.builder, self.raw = builder, raw
        self.lanes: int = getattr(raw.type, "count", 0)
        self.element = raw.type.element if self.lanes else raw.type

    __add__ = __radd__ = _operator("add", "fadd")
    __sub__ = _operator("sub", "fsub")
    __mul__ = __rmul__ = _operator("mul", "fmul")
    __truediv__ = _operator("sdiv", "fdiv")
    __and__ = _operator("and_")
    __or__ = _operator("or_")
    __xor__ = _operator("xor")
    __lshift__ = _operator("shl")
    __rshift__ = _operator("lshr")

    def __invert__(self) -> "Value":
        return self ^ -1

    def __le__(self, other: Any) -> "Value":
        """Compare floats, lane by lane."""
        return Value(self.builder, self.builder.fcmp_ordered("<=", self.raw, self.like(other).raw))

    def differs(self, other: Any) -> "Value":
        """Compare integers, lane by lane."""
        return Value(self.builder, self.builder.icmp_unsigned("!=", self.raw, self.like(other).raw))

    def is_negative(self) -> "Value":
        """Test integers, lane by lane."""
        return Value(self.builder, self.builder.icmp_signed("<", self.raw, self.like(0).raw))

    def counting(self, first: int, step: int) -> "Value":
        """Return an arithmetic sequence with this vector's type."""
        return Value(self.builder, ir.Constant(self.raw.type, [first + step * lane for lane in range(self.lanes)]))

    def like(self, other: Any) -> "Value":
        """Return `other` with this value's type."""
        if isinstance(other, Value):
            return other
        return Value(self.builder, ir.Constant(self.raw.type, [other] * self.lanes if self.lanes else other))

    def to(self, element: Any, *, signed: bool = True) -> "Value":
        """Convert each lane: integers to other integers or to floats, floats to wider floats."""
        if element == self.element:
            return self
        target = ir.VectorType(element, self.lanes) if self.lanes else element
        if not isinstance(self.element, ir.IntType):
            method = "fpext"
        elif not isinstance(element, ir.IntType):
            method = "sitofp"
        elif element.width < self.element.width:
            method = "trunc"
        else:
            method = "sext" if signed else "zext"
        return Value(self.builder, getattr(self.builder, method)(self.raw, target))

    def view(self, element: Any, lanes: int = 0) -> "Value":
        """Read the same bits as another type."""
        target = ir.VectorType(element, lanes) if lanes else element
        return Value(self.builder, self.builder.bitcast(self.raw, target))

    def pick(self, lanes: Any, other: Self | None = None) -> "Value":
        """Select lanes from this vector followed by `other`."""
        order = ir.Constant(ir.VectorType(I32, len(lanes)), list(lanes))
        return Value(self.builder, self.builder.shuffle_vector(self.raw, (other or self).raw, order))

    def spread(self, lanes: int = LANES) -> "Value":
        """Copy a scalar to every lane."""
        blank = ir.Constant(ir.VectorType(self.element, LANES), None)
        return Value(self.builder, self.builder.insert_element(blank, self.raw, I32(0))).pick([0] * lanes)

    def choose(self, if_set: "Value", if_clear: "Value") -> "Value":
        """Use this vector of flags to choose between two others."""
        return Value(self.builder, self.builder.select(self.raw, if_set.raw, if_clear.raw))

    def minimum(self, other: Any) -> "Value":
        return (self <= other).choose(self, self.like(other))

    def maximum(self, other: Any) -> "Value":
        return (self <= other).choose(self.like(other), self)

    def call(self, name: str, *others: "Value", returns: Any = None) -> "Value":
        """Call an LLVM intrinsic with this value as its first argument."""
        arguments = [value.raw for value in (self, *others)]
        return Value(self.builder, _call(self.builder, name, returns or self.raw.type, arguments))

    def count_ones(self) -> "Value":
        return self.call(f"llvm.ctpop.{f'v{self.lanes}' if self.lanes else ''}i{self.element.width}")

    def sqrt(self) -> "Value":
        return self.call(f"llvm.sqrt.v{self.lanes}f32")

    def rounded(self) -> "Value":
        """Round single-precision lanes to the nearest int32."""
        nearest = self.call(f"llvm.rint.v{self.lanes}f32")
        return Value(self.builder, self.builder.fptosi(nearest.raw, ir.VectorType(I32, self.lanes)))


def fold(vectors: list[Value], combine: Callable[[Value, Value], Value]) -> Value:
    """Combine a power of two of vectors, and then their lanes, into a vector of one lane."""
    while len(vectors) > 1:
        vectors = [combine(a, b) for a, b in zip(vectors[::2], vectors[1::2], strict=True)]
    total = vectors[0]
    while total.lanes > 1:
        total = combine(total.pick(range(total.lanes // 2)), total.pick(range(total.lanes // 2, total.lanes)))
    return total


class Memory:
    """A flat array, indexed in elements. Indexing loads or stores a whole vector."""

    def __init__(self, builder: Any, data: Any, element: Any) -> None:
        self.builder, self.data, self.element = builder, data, element

    def _address(self, index: Value | int, kind: Any) -> Any:
        offset = index.raw if isinstance(index, Value) else I64(index)
        return self.builder.bitcast(self.builder.gep(self.data, [offset]), kind.as_pointer())

    def starting_at(self, index: Value) -> "Memory":
        return Memory(self.builder, self.builder.gep(self.data, [index.raw]), self.element)

    def load(self, index: Value | int, lanes: int = LANES) -> Value:
        address = self._address(index, ir.VectorType(self.element, lanes))
        return Value(self.builder, self.builder.load(address, align=1))

    __getitem__ = load

    def __setitem__(self, index: Value | int, value: Value) -> None:
        self.builder.store(value.raw, self._address(index, value.raw.type), align=1)

    def prefetch(self, index: Value | int) -> None:
        """Start loading a cache line into the second-level cache. The index may be out of bounds."""
        _call(self.builder, "llvm.prefetch.p0", ir.VoidType(), [self._address(index, I8), I32(0), I32(2), I32(1)])

    def scalar(self, index: Value | int) -> Value:
        return Value(self.builder, self.builder.load(self._address(index, self.element)))

    def spread(self, index: Value | int, lanes: int = LANES) -> Value:
        return self.scalar(index).spread(lanes)


class Total:
    """A vector that starts at zero and is carried round a loop, in a register."""

    def __init__(self, builder: Any, element: Any = I32, lanes: int = LANES) -> None:
        self.builder = builder
        with builder.goto_entry_block():
            self.slot = builder.alloca(ir.VectorType(element, lanes))
        builder.store(ir.Constant(ir.VectorType(element, lanes), None), self.slot)

    def get(self) -> Value:
        return Value(self.builder, self.builder.load(self.slot))

    def set(self, value: Value) -> None:
        self.builder.store(value.raw, self.slot)

    def add(self, value: Value) -> None:
        self.set(self.get() + value)


@contextmanager
def repeat(builder: Any, count: Value | int) -> Iterator[Value]:
    """Emit a run-time loop, and yield its index."""
    from numba.core import cgutils

    with cgutils.for_range(builder, count.raw if isinstance(count, Value) else I64(count)) as loop:
        yield Value(builder, loop.index)
