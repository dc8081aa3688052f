"""Blocks: as many bytes as compiled code can keep in a few vector registers.

numba has no such type. LLVM splits it into whatever vectors the processor has. Nothing here checks
the addresses that it is given.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LINE_BYTES = 64
BLOCK_BYTES = 256
"""A cell's size is a multiple of this."""

_VECTOR = ir.VectorType(ir.IntType(64), BLOCK_BYTES // 8)


class _Block(types.Type):
    pass


_BLOCK = _Block("Block")


@register_model(_Block)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


@intrinsic
def zeros(typing: Any) -> Any:
    return _BLOCK(), lambda *_: ir.Constant(_VECTOR, None)


@intrinsic
def load(typing: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(builder.inttoptr(arguments[0], _VECTOR.as_pointer()), align=1)

    return _BLOCK(types.int64), generate


@intrinsic
def store(typing: Any, address: Any, block: Any) -> Any:
    """Line by line upwards. LLVM would go downwards, which is slower where the cache misses."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address, block = arguments
        for offset in range(0, BLOCK_BYTES, LINE_BYTES):
            words = list(range(offset // 8, (offset + LINE_BYTES) // 8))
            line = builder.shuffle_vector(block, block, ir.VectorType(ir.IntType(32), 8)(words))
            place = builder.add(address, address.type(offset))
            builder.store(line, builder.inttoptr(place, line.type.as_pointer()), align=1)
            builder.asm(ir.FunctionType(ir.VoidType(), []), "", "~{memory}", [], True)

    return types.void(types.int64, _BLOCK), generate


@intrinsic
def prefetch(typing: Any, address: Any) -> Any:
    """Into the second-level cache: the first has room for only a few lines that are 4 KiB apart."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        pointer, flag = cgutils.voidptr_t, ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [pointer, flag, flag, flag])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        for offset in range(0, BLOCK_BYTES, LINE_BYTES):
            line = builder.inttoptr(builder.add(arguments[0], arguments[0].type(offset)), pointer)
            builder.call(function, [line, flag(0), flag(2), flag(1)])

    return types.void(types.int64), generate


@lower_builtin(operator.xor, _BLOCK, _BLOCK)
@lower_builtin(operator.ixor, _BLOCK, _BLOCK)
def _xor(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.xor(*arguments)


@type_callable(operator.xor)
@type_callable(operator.ixor)
def _type_of_xor(typing: Any) -> Any:
    return lambda left, right: _BLOCK if left == right == _BLOCK else None


@intrinsic
def wrap(typing: Any, value: Any, limit: Any) -> Any:
    """The remainder of a value below twice the limit. LLVM must not make a branch of it."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        value, limit = arguments
        is_past = builder.icmp_signed(">=", value, limit)
        remainder = builder.select(is_past, builder.sub(value, limit), value)
        remainder.set_metadata("unpredictable", builder.module.add_metadata([]))
        return remainder

    return types.int64(types.int64, types.int64), generate
