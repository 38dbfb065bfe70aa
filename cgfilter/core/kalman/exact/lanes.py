"""A vector of numbers for compiled loops, with one *lane* for each of several independent problems.

Numba leaves vector instructions to the compiler, which uses them only in long innermost loops. With
`Lanes`, the short loops over a small matrix are written as usual, and each operation serves them
all. LLVM splits the vector into whatever registers the processor has.
"""

# mypy: disable-error-code="no-untyped-def"

import operator

import numba
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LANES = 16
"""Two of the widest registers, so that one can work while the other waits."""

_VECTOR = ir.VectorType(ir.DoubleType(), LANES)


class Lanes(numba.types.Type):
    """Numba's type for `LANES` float64 numbers. They add and multiply lane by lane."""

    def __init__(self) -> None:
        super().__init__("Lanes")


@register_model(Lanes)
class _InRegisters(models.PrimitiveModel):
    def __init__(self, manager, own_type):
        super().__init__(manager, own_type, _VECTOR)


def _address(context, builder, signature, arguments):
    """Of matrix[row, column, :]."""
    matrix = context.make_array(signature.args[0])(context, builder, arguments[0])
    index = [*arguments[1:3], context.get_constant(numba.intp, 0)]
    first = cgutils.get_item_pointer(context, builder, signature.args[0], matrix, index)
    return builder.bitcast(first, _VECTOR.as_pointer())


@intrinsic
def load(_, matrix, row, column):
    """matrix[row, column, :] of a contiguous (rows, columns, `LANES`)."""

    def generate(context, builder, signature, arguments):
        return builder.load(_address(context, builder, signature, arguments), align=8)

    return Lanes()(matrix, numba.intp, numba.intp), generate


@intrinsic
def store(_, matrix, row, column, value):
    """matrix[row, column, :] = value"""

    def generate(context, builder, signature, arguments):
        builder.store(arguments[3], _address(context, builder, signature, arguments), align=8)

    return numba.void(matrix, numba.intp, numba.intp, value), generate


@intrinsic
def splat(_, number):
    """A `number` in every lane."""

    def generate(context, builder, signature, arguments):
        vector = ir.Constant(_VECTOR, None)
        for lane in range(LANES):
            vector = builder.insert_element(vector, arguments[0], ir.IntType(32)(lane))
        return vector

    return Lanes()(numba.float64), generate


def _define(operation, instruction: str) -> None:
    @type_callable(operation)
    def _type(_):
        return lambda a, b: a if a == b == Lanes() else None

    @lower_builtin(operation, Lanes, Lanes)
    def _generate(context, builder, signature, arguments):
        return getattr(builder, instruction)(*arguments, flags=("contract",))


_define(operator.add, "fadd")
_define(operator.iadd, "fadd")
_define(operator.mul, "fmul")
