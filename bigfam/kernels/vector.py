"""Provide the operations that functions marked `@vector_code` are written in.

A processor can apply one instruction to a short array of numbers at once (single instruction, multiple data: SIMD).
Such an array is a *vector*, and each of its elements is a *lane*. Vectors here have 16 lanes unless stated otherwise.
They are held in *registers*, the processor's few and fastest storage places.

*Vector code* is a function marked `@vector_code`, and becomes part of the *kernel* (compiled loop) that calls it. It
reads like NumPy on arrays of length 16, but it does not compute when Python runs it. It runs only at compile time, and
each operation appends an instruction to the program being compiled. That program is written in the intermediate
representation (IR) of the LLVM compiler library, and `builder` is llvmlite's object for appending to it. LLVM splits
the vectors to fit the registers of any processor, so this code is portable. The few operations that need specific
instructions are in `instructions.py`.

    out[i] = out[i] + x[j] * y.broadcast(k)   means, in NumPy,   out[i:i+16] += x[j:j+16] * y[k]

It follows that:

- A Python `for` loop is unrolled: its body is copied into the program once per iteration. `runtime_loop` makes a loop
  that runs in the compiled program, and an `Accumulator` carries a value from one of its iterations to the next.
- A Python `if` can test only what is known at compile time. `Value.where` chooses between values at run time.
- Arrays have no shape, so the code computes offsets into the flattened array.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, Self

from llvmlite import ir

from bigfam.kernels.layout import LANES

# Element types: integers and floats of so many bits. I1 is a Boolean. An integer type is neither signed nor unsigned;
# each operation says how it reads the bits.
I1, I8, I16, I32, I64 = (ir.IntType(bits) for bits in (1, 8, 16, 32, 64))
F32, F64 = ir.FloatType(), ir.DoubleType()


def _operator(integer_instruction: str, float_instruction: str = "") -> Callable[["Value", Any], "Value"]:
    """Return a method for a binary operator, given the names of its LLVM instructions."""

    def apply(self: "Value", other: Any) -> "Value":
        instruction = integer_instruction if isinstance(self.element, ir.IntType) else float_instruction
        return Value(self.builder, getattr(self.builder, instruction)(self.ir_value, self.full_like(other).ir_value))

    return apply


def _call(builder: Any, name: str, return_type: Any, arguments: list[Any]) -> Any:
    """Append a call to a function that is built into LLVM, declaring it on first use."""
    signature = ir.FunctionType(return_type, [argument.type for argument in arguments])
    return builder.call(builder.module.globals.get(name) or ir.Function(builder.module, signature, name), arguments)


class Value:
    """A scalar or a vector that the compiled program will compute.

    Operators work lane by lane, on two values of the same type or on a value and a Python number. The number must come
    second, except with `+` and `*`. Unlike in NumPy, `/` on integers is integer division that rounds towards zero, and
    `>>` always shifts in zeros.

    Attributes
    ----------
    builder : the object that appends instructions to the program.
    ir_value : llvmlite's object for the value.
    lanes : the number of lanes, or 0 for a scalar.
    element : the type of one lane, such as `I32`.
    """

    def __init__(self, builder: Any, ir_value: Any) -> None:
        self.builder, self.ir_value = builder, ir_value
        self.lanes: int = getattr(ir_value.type, "count", 0)
        self.element = ir_value.type.element if self.lanes else ir_value.type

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
        return self ^ -1  # -1 has every bit set

    def __le__(self, other: Any) -> "Value":
        """Compare floats, and return a Boolean for each lane. A comparison with NaN is false."""
        return Value(self.builder, self.builder.fcmp_ordered("<=", self.ir_value, self.full_like(other).ir_value))

    def not_equal(self, other: Any) -> "Value":
        """Compare integers, and return a Boolean for each lane."""
        return Value(self.builder, self.builder.icmp_unsigned("!=", self.ir_value, self.full_like(other).ir_value))

    def is_at_most_unsigned(self, other: Any) -> "Value":
        """Compare integers, read as unsigned, and return a Boolean for each lane."""
        return Value(self.builder, self.builder.icmp_unsigned("<=", self.ir_value, self.full_like(other).ir_value))

    def is_negative(self) -> "Value":
        """Return, for each integer lane, whether its highest bit (the sign bit) is set."""
        return Value(self.builder, self.builder.icmp_signed("<", self.ir_value, self.full_like(0).ir_value))

    def arange_like(self, first: int, step: int) -> "Value":
        """Return the constant vector (first, first + step, ...) with this vector's type."""
        sequence = [first + step * lane for lane in range(self.lanes)]
        return Value(self.builder, ir.Constant(self.ir_value.type, sequence))

    def full_like(self, fill: Any) -> "Value":
        """Return a constant of this value's type with the number `fill` in every lane. A `Value` is returned as is."""
        if isinstance(fill, Value):
            return fill
        return Value(self.builder, ir.Constant(self.ir_value.type, [fill] * self.lanes if self.lanes else fill))

    def astype(self, element: Any, *, signed: bool = True) -> "Value":
        """Convert each lane: an integer to another integer type or to a float, or a float to a wider float.

        A narrower integer keeps the lowest bits. `signed` says how to read an integer that is made wider. One that is
        converted to a float is always read as signed.
        """
        if element == self.element:
            return self
        new_type = ir.VectorType(element, self.lanes) if self.lanes else element
        if not isinstance(self.element, ir.IntType):
            instruction = "fpext"  # floating-point extension
        elif not isinstance(element, ir.IntType):
            instruction = "sitofp"  # signed integer to floating point
        elif element.width < self.element.width:
            instruction = "trunc"
        else:
            instruction = "sext" if signed else "zext"  # extend with the sign bit, or with zeros
        return Value(self.builder, getattr(self.builder, instruction)(self.ir_value, new_type))

    def view(self, element: Any, lanes: int = 0) -> "Value":
        """Read the same bits as a vector of `lanes` elements, or as one scalar, like `ndarray.view`.

        Booleans take one bit each. So `view(I16)` turns 16 Booleans into an integer whose bit k is lane k.
        """
        new_type = ir.VectorType(element, lanes) if lanes else element
        return Value(self.builder, self.builder.bitcast(self.ir_value, new_type))

    def take(self, lanes: Any, other: Self | None = None) -> "Value":
        """Return `concatenate([self, other])[lanes]`, for lane numbers that are known at compile time."""
        indexes = ir.Constant(ir.VectorType(I32, len(lanes)), list(lanes))
        return Value(self.builder, self.builder.shuffle_vector(self.ir_value, (other or self).ir_value, indexes))

    def broadcast(self, lanes: int = LANES) -> "Value":
        """Return a vector with this scalar in every lane."""
        zeros = ir.Constant(ir.VectorType(self.element, LANES), None)
        in_first_lane = Value(self.builder, self.builder.insert_element(zeros, self.ir_value, I32(0)))
        return in_first_lane.take([0] * lanes)

    def where(self, if_true: "Value", if_false: "Value") -> "Value":
        """Return `np.where(self, if_true, if_false)`, for a Boolean value."""
        return Value(self.builder, self.builder.select(self.ir_value, if_true.ir_value, if_false.ir_value))

    def minimum(self, other: Any) -> "Value":
        """Return the smaller of two floats in each lane."""
        return (self <= other).where(self, self.full_like(other))

    def maximum(self, other: Any) -> "Value":
        """Return the larger of two floats in each lane."""
        return (self <= other).where(self.full_like(other), self)

    def call(self, name: str, *others: "Value", returns: Any = None) -> "Value":
        """Call a function built into LLVM on (self, *others). Its result has type `returns`, by default this type."""
        arguments = [value.ir_value for value in (self, *others)]
        return Value(self.builder, _call(self.builder, name, returns or self.ir_value.type, arguments))

    def count_ones(self) -> "Value":
        """Return the number of set bits in each lane, like `np.bitwise_count`."""
        vector_prefix = f"v{self.lanes}" if self.lanes else ""
        return self.call(f"llvm.ctpop.{vector_prefix}i{self.element.width}")

    def sqrt(self) -> "Value":
        """Return the square root of each float32 lane."""
        return self.call(f"llvm.sqrt.v{self.lanes}f32")

    def rounded(self) -> "Value":
        """Round each float32 lane to the nearest int32."""
        nearest = self.call(f"llvm.rint.v{self.lanes}f32")
        return Value(self.builder, self.builder.fptosi(nearest.ir_value, ir.VectorType(I32, self.lanes)))


def reduce_lanes(vectors: list[Value], combine: Callable[[Value, Value], Value]) -> Value:
    """Reduce all lanes of all `vectors` to a vector of one lane; with addition as `combine`, that is their sum.

    The numbers of vectors and of lanes must be powers of two. Values are combined in pairs in a fixed order, so a sum
    of floats is rounded in the same way on every processor.
    """
    while len(vectors) > 1:
        vectors = [combine(a, b) for a, b in zip(vectors[::2], vectors[1::2], strict=True)]
    total = vectors[0]
    while total.lanes > 1:
        half = total.lanes // 2
        total = combine(total.take(range(half)), total.take(range(half, total.lanes)))
    return total


class Memory:
    """A flattened array, as vector code sees it. `data` is its address and `element` the type of its elements.

    `memory[i]` loads the 16 elements from index i on, and `memory[i] = value` stores all lanes of a value there.
    Indexes count elements and are not checked against the bounds.
    """

    def __init__(self, builder: Any, data: Any, element: Any) -> None:
        self.builder, self.data, self.element = builder, data, element

    def _address(self, index: Value | int, value_type: Any) -> Any:
        """Return the address of an element, as a pointer to `value_type`. LLVM's `gep` adds an index to an address."""
        offset = index.ir_value if isinstance(index, Value) else I64(index)
        return self.builder.bitcast(self.builder.gep(self.data, [offset]), value_type.as_pointer())

    def starting_at(self, index: Value) -> "Memory":
        """Return the view `array[index:]`."""
        return Memory(self.builder, self.builder.gep(self.data, [index.ir_value]), self.element)

    def load(self, index: Value | int, lanes: int = LANES) -> Value:
        """Return `array[index : index + lanes]` as a vector."""
        address = self._address(index, ir.VectorType(self.element, lanes))
        return Value(self.builder, self.builder.load(address, align=1))

    __getitem__ = load

    def __setitem__(self, index: Value | int, value: Value) -> None:
        self.builder.store(value.ir_value, self._address(index, value.ir_value.type), align=1)

    def prefetch(self, index: Value | int) -> None:
        """Ask the processor to start copying the 64 bytes around an element into its cache, for later use.

        This affects only speed, and the index may be out of bounds.
        """
        for_reading, second_level_cache, as_data = I32(0), I32(2), I32(1)
        arguments = [self._address(index, I8), for_reading, second_level_cache, as_data]
        _call(self.builder, "llvm.prefetch.p0", ir.VoidType(), arguments)

    def scalar(self, index: Value | int) -> Value:
        """Return the single element `array[index]`."""
        return Value(self.builder, self.builder.load(self._address(index, self.element)))

    def broadcast(self, index: Value | int, lanes: int = LANES) -> Value:
        """Return a vector with the element `array[index]` in every lane."""
        return self.scalar(index).broadcast(lanes)


class Accumulator:
    """A vector variable that starts at zero and can be updated inside a `runtime_loop`, unlike a `Value`.

    It is set to zero at the point where it is created, so one created inside a loop restarts at each iteration. It is
    declared as a local variable (`alloca`) at the top of the function, which lets LLVM keep it in a register.
    """

    def __init__(self, builder: Any, element: Any = I32, lanes: int = LANES) -> None:
        self.builder = builder
        with builder.goto_entry_block():
            self.address = builder.alloca(ir.VectorType(element, lanes))
        builder.store(ir.Constant(ir.VectorType(element, lanes), None), self.address)

    def get(self) -> Value:
        return Value(self.builder, self.builder.load(self.address))

    def set(self, value: Value) -> None:
        self.builder.store(value.ir_value, self.address)

    def add(self, value: Value) -> None:
        self.set(self.get() + value)


@contextmanager
def runtime_loop(builder: Any, count: Value | int) -> Iterator[Value]:
    """Make the body of the `with` statement a loop `for index in range(count)` in the program, and yield the index."""
    from numba.core import cgutils  # imported here because a process that only runs cached code never imports Numba

    with cgutils.for_range(builder, count.ir_value if isinstance(count, Value) else I64(count)) as loop:
        yield Value(builder, loop.index)
