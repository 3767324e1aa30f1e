"""The types of the names that the printer's lines assign."""

import ast
from collections.abc import Mapping
from functools import lru_cache

from cosimla_dsl.ir import Type
from cosimla_dsl.jit import intrinsics

_TYPES = {bool: Type.BOOL, int: Type.INT, float: Type.REAL}
_WIDENING = Type.BOOL, Type.INT, Type.REAL


@lru_cache(maxsize=4096)
def assigned_types(line: str, known: tuple[tuple[str, Type], ...]) -> dict[str, Type]:
    """The names that a line assigns, with their types. `known` has the types of the names that it reads."""
    types = dict(known)
    match ast.parse(f"{line} pass" if line.endswith(":") else line).body[0]:
        case ast.For(target=ast.Name(id=counter)):
            return {counter: Type.INT}
        case ast.Assign(targets=[ast.Name(id=name)], value=value):
            return {name: _type_of(value, types)}
        case ast.Assign(targets=[ast.Tuple(elts=names)], value=ast.Tuple(elts=values)):
            return {ast.unparse(name): _type_of(value, types) for name, value in zip(names, values, strict=True)}
    return {}


def _type_of(node: ast.expr, types: Mapping[str, Type]) -> Type:
    def widest(least: Type, *operands: ast.expr) -> Type:
        return max(least, *(_type_of(operand, types) for operand in operands), key=_WIDENING.index)

    match node:
        case ast.Name(id=name):
            return types[name]
        case ast.Constant(value=number):
            return _TYPES[type(number)]
        case ast.Compare() | ast.UnaryOp(op=ast.Not()):
            return Type.BOOL
        case ast.Subscript():
            return Type.INT
        case ast.BinOp(op=ast.Div()):
            return Type.REAL
        case ast.BinOp(op=ast.BitAnd() | ast.BitOr() | ast.BitXor()):
            return widest(Type.BOOL, node.left, node.right)
        case ast.BinOp():
            return widest(Type.INT, node.left, node.right)
        case ast.UnaryOp():
            return widest(Type.INT, node.operand)
        case ast.Call(func=ast.Name(id="select"), args=[_, yes, no]):
            return widest(Type.BOOL, yes, no)
        case ast.Call(func=ast.Name(id=name)) if hasattr(intrinsics, name):
            return _TYPES[getattr(intrinsics, name).__annotations__["return"]]
    return Type.REAL  # `math.inf`, and the functions of reals
