"""A dot product four numbers at a time.

numba leaves short dot products scalar, and they are most of a table's work. The order of the additions is fixed here,
so the result doesn't depend on the processor.
"""

from typing import TYPE_CHECKING, Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from fl_opzo.arrays import Floats

LANES = 4


def _dot(_context: Any, a: Any, a_start: Any, b: Any, b_start: Any, length: Any) -> tuple[Any, Any]:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = ir.VectorType(ir.DoubleType(), LANES)
        starts = [
            builder.gep(context.make_array(signature.args[i])(context, builder, arguments[i]).data, [arguments[i + 1]])
            for i in (0, 2)
        ]
        sums = cgutils.alloca_once(builder, vector)
        builder.store(ir.Constant(vector, [0.0] * LANES), sums)
        zero, step = (context.get_constant(types.intp, number) for number in (0, LANES))
        with cgutils.for_range_slice(builder, zero, arguments[4], step) as (index, _):
            left, right = (
                builder.load(builder.bitcast(builder.gep(start, [index]), vector.as_pointer()), align=8)
                for start in starts
            )
            builder.store(builder.fadd(builder.load(sums), builder.fmul(left, right)), sums)
        lanes = [builder.extract_element(builder.load(sums), ir.IntType(32)(lane)) for lane in range(LANES)]
        return builder.fadd(builder.fadd(lanes[0], lanes[2]), builder.fadd(lanes[1], lanes[3]))

    return types.float64(a, types.intp, b, types.intp, types.intp), generate


if TYPE_CHECKING:

    def dot(a: Floats, a_start: int, b: Floats, b_start: int, length: int) -> float:
        """Σ a[a_start + j]·b[b_start + j] over contiguous memory, for a length that is a multiple of LANES."""
else:
    dot = intrinsic(_dot)
