"""Plain generated kernels to LLVM code, without Numba.

Waking Numba takes longer than solving most models. What `codegen` prints is mostly so plain that it needs no type
inference: a name keeps the type of its first value. Each construct here means what it does in Numba, and a kernel
with any other is left to Numba.
"""

import ast
import inspect
import math
import textwrap
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir

from cosimla_dsl.arrays import Floats, Ints
from cosimla_dsl.jit import intrinsics, pointers, scalar_code
from cosimla_dsl.jit.convention import ABORTED, FOR_PYTHON, Definition, helpers, hints
from cosimla_dsl.jit.scalar_code import BOOL, INT, INT32, REAL, Operation, real_function

_TYPES: dict[Any, Any] = {
    bool: BOOL,
    int: INT,
    float: REAL,
    Ints: pointers.array_type(INT),
    Floats: pointers.array_type(REAL),
}
_WIDENING = BOOL, INT, REAL
_COMPARISONS = {ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">=", ast.Eq: "==", ast.NotEq: "!="}
_BITWISE = {ast.BitAnd: "and_", ast.BitOr: "or_", ast.BitXor: "xor"}
_SHIFTS = {ast.LShift: "shl", ast.RShift: "ashr"}
_ARITHMETIC = {ast.Add: "add", ast.Sub: "sub", ast.Mult: "mul"}
_OPERATIONS: dict[Any, Operation] = scalar_code.OPERATIONS | {
    float: Operation(REAL, (REAL,), lambda _, converted: converted),
    math.sqrt: real_function("llvm.sqrt.f64"),
    math.exp: real_function("llvm.exp.f64"),
    math.log: real_function("llvm.log.f64"),
    math.sin: real_function("llvm.sin.f64"),
    math.cos: real_function("llvm.cos.f64"),
    math.tan: real_function("tan"),
    math.atan: real_function("atan"),
    math.tanh: real_function("tanh"),
    math.asinh: real_function("asinh"),
    math.log10: real_function("llvm.log10.f64"),
    math.pow: real_function("llvm.pow.f64", 2),
}


class NotPlainError(Exception):
    """The kernel needs Numba."""


def llvm_text(kernel: Definition, symbol: str) -> str:
    """The LLVM text of a module with the kernel's two entry points: one function, since it takes no records."""
    module, kinds = _Module(kernel.source), [_TYPES[hint] for hint in kernel.argument_types]
    body = module.function(kernel.function, kinds)
    for argument in body.args:
        if argument.type.is_pointer:
            argument.add_attribute("noalias")
    entry = ir.FunctionType(INT, [ir.LiteralStructType(kinds).as_pointer()])
    for_kernels = ir.Function(module.llvm, entry, symbol)
    builder = ir.IRBuilder(for_kernels.append_basic_block())
    block, result = builder.load(for_kernels.args[0], align=8), builder.alloca(INT)
    status = builder.call(body, [result, *(builder.extract_value(block, place) for place in range(len(kinds)))])
    pointers.abort_if_failed(builder, status, kernel.name)
    builder.ret(builder.load(result))
    return f'{module.llvm}\n@"{symbol}{FOR_PYTHON}" = alias {entry}, ptr @"{symbol}"\n'


class _Module:
    """The LLVM module of one kernel, with the helpers that it calls."""

    def __init__(self, source: str) -> None:
        self.llvm = ir.Module()
        self._generated = {node.name: node for node in ast.parse(source).body if isinstance(node, ast.FunctionDef)}
        self._functions: dict[tuple[Any, ...], Any] = {}

    def function(self, python: Callable[..., Any], kinds: Sequence[Any]) -> Any:
        """The code of a Python function for arguments of these types.

        It returns a status, as `pointers` describes, and stores its result through an extra first argument.
        """
        if (key := (python, *kinds)) not in self._functions:
            signature = ir.FunctionType(INT32, [_TYPES[hints(python)["return"]].as_pointer(), *kinds])
            name = self.llvm.get_unique_name(f"python.{python.__name__}")
            self._functions[key] = function = ir.Function(self.llvm, signature, name)
            function.attributes.add("alwaysinline" if helpers.get(python, True) else "noinline")
            definition = self._generated.get(python.__name__) or _definition_of(python)
            _Body(self, function, definition, python.__globals__).run(definition.body)
        return self._functions[key]


class _Body:
    """Writes the LLVM code of one function from its syntax tree."""

    def __init__(self, module: _Module, function: Any, definition: ast.FunctionDef, outer: dict[str, Any]) -> None:
        self._module, self._function, self._outer = module, function, outer
        self._prologue = ir.IRBuilder(function.append_basic_block())
        self._builder = ir.IRBuilder(function.append_basic_block())
        self._prologue.position_before(self._prologue.branch(self._builder.block))
        arguments = [argument.arg for argument in definition.args.args]
        names = (node for node in ast.walk(definition) if isinstance(node, ast.Name))
        self._assignments = Counter([*arguments, *(name.id for name in names if isinstance(name.ctx, ast.Store))])
        self._values: dict[str, Any] = {}  # of the names that are assigned once
        self._slots: dict[str, Any] = {}  # where the others are kept
        for name, value in zip(arguments, function.args[1:], strict=True):
            self._bind(name, value)

    def run(self, statements: Sequence[ast.stmt]) -> None:
        for statement in statements:
            match statement:
                case ast.Assign(targets=[ast.Tuple(elts=targets)], value=ast.Tuple(elts=sources)):
                    for target, value in list(zip(targets, map(self._value, sources), strict=True)):
                        self._assign(target, value)
                case ast.Assign(targets=[target]):
                    self._assign(target, self._value(statement.value))
                case ast.AugAssign(target=ast.Name() as target):
                    self._assign(target, self._binary(statement.op, self._value(target), self._value(statement.value)))
                case ast.If():
                    self._branch(statement)
                case ast.For(target=ast.Name(id=counter), iter=ast.Call(func=ast.Name(id="range"), args=ends)):
                    self._loop(counter, ends, statement.body)
                case ast.Return(value=ast.expr() as result):
                    self._store(self._value(result), self._function.args[0])
                    self._builder.ret(pointers.SUCCEEDED)
                case ast.Expr(value=ast.Constant()):  # a docstring
                    pass
                case ast.Expr(value=ast.Call()):
                    self._value(statement.value)
                case _:
                    raise NotPlainError

    def _assign(self, target: ast.expr, value: Any) -> None:
        if isinstance(target, ast.Name):
            self._bind(target.id, value)
        else:
            self._store(value, self._address(target, "write"))

    def _store(self, value: Any, address: Any) -> None:
        self._builder.store(self._as(value, address.type.pointee), address)

    def _bind(self, name: str, value: Any) -> None:
        if self._assignments[name] == 1:
            self._values[name] = value
            return
        if name not in self._slots:
            self._slots[name] = self._prologue.alloca(value.type)
        if self._slots[name].type.pointee != value.type:
            raise NotPlainError
        self._builder.store(value, self._slots[name])

    def _branch(self, first: ast.If) -> None:
        """Write an `if` with all its `elif`s, in a loop: there may be more of them than a recursion could take."""
        builder, end = self._builder, self._function.append_basic_block()
        rest: Sequence[ast.stmt] = [first]
        while len(rest) == 1 and isinstance(case := rest[0], ast.If):
            then, otherwise = self._function.append_basic_block(), self._function.append_basic_block()
            builder.cbranch(self._as(self._value(case.test), BOOL), then, otherwise)
            builder.position_at_end(then)
            self._run_up_to(case.body, end)
            builder.position_at_end(otherwise)
            rest = case.orelse
        self._run_up_to(rest, end)
        builder.position_at_end(end)

    def _run_up_to(self, statements: Sequence[ast.stmt], block: Any) -> None:
        self.run(statements)
        if not self._builder.block.is_terminated:
            self._builder.branch(block)

    def _loop(self, name: str, ends: Sequence[ast.expr], body: Sequence[ast.stmt]) -> None:
        builder, limits = self._builder, [self._as(self._value(end), INT) for end in ends]
        first, stop = (INT(0), limits[0]) if len(limits) == 1 else limits[:2]
        step = limits[2] if len(limits) == 3 else INT(1)
        if not (isinstance(step, ir.Constant) and step.constant > 0):
            raise NotPlainError
        counter = self._prologue.alloca(INT)
        test, inside, after = (self._function.append_basic_block() for _ in range(3))
        builder.store(first, counter)
        builder.branch(test)
        builder.position_at_end(test)
        current = builder.load(counter)
        builder.cbranch(builder.icmp_signed("<", current, stop), inside, after)
        builder.position_at_end(inside)
        builder.store(builder.add(current, step, flags=["nsw"]), counter)
        self._bind(name, current)
        self._run_up_to(body, test)
        builder.position_at_end(after)

    def _value(self, node: ast.expr) -> Any:
        builder = self._builder
        match node:
            case ast.Name(id=name) if name in self._values:
                return self._values[name]
            case ast.Name(id=name) if name in self._slots:
                return builder.load(self._slots[name])
            case ast.Name() | ast.Attribute():
                return _constant(self._global(node))
            case ast.Constant(value=number):
                return _constant(number)
            case ast.Subscript():
                return builder.load(self._address(node, "read"))
            case ast.BinOp():
                return self._binary(node.op, self._value(node.left), self._value(node.right))
            case ast.Compare(ops=[op], comparators=[right]) if type(op) in _COMPARISONS:
                return self._compare(_COMPARISONS[type(op)], self._value(node.left), self._value(right))
            case ast.UnaryOp(op=ast.Not()):
                return builder.not_(self._as(self._value(node.operand), BOOL))
            case ast.UnaryOp(op=ast.USub(), operand=ast.Constant(value=int() | float() as number)):
                return _constant(-number)
            case ast.UnaryOp(op=ast.USub()):
                return builder.fneg(self._real(self._value(node.operand)))
            case ast.Call(keywords=[]):
                return self._call(self._global(node.func), [self._value(arg) for arg in node.args])
        raise NotPlainError

    def _global(self, node: ast.expr) -> Any:
        match node:
            case ast.Attribute():
                return getattr(self._global(node.value), node.attr)
            case ast.Name(id=name) if name not in self._assignments:
                return self._outer[name] if name in self._outer else self._outer["__builtins__"][name]
        raise NotPlainError

    def _address(self, node: ast.expr, access: str) -> Any:
        if not isinstance(node, ast.Subscript):
            raise NotPlainError
        return pointers.address(self._builder, self._value(node.value), self._as(self._value(node.slice), INT), access)

    def _call(self, function: Any, args: list[Any]) -> Any:
        builder = self._builder
        if function is intrinsics.select:
            return builder.select(self._as(args[0], BOOL), *self._alike(args[1], args[2], BOOL))
        if function is intrinsics.offset:
            return pointers.offset(builder, args[0], self._as(args[1], INT))
        if function is intrinsics.call:
            return self._call_kernel(*args)
        if function is abs:
            return scalar_code.external(builder, "llvm.fabs.f64", REAL, self._real(*args))
        if operation := _OPERATIONS.get(function):
            return operation.emit(builder, *(self._as(*pair) for pair in zip(args, operation.arguments, strict=True)))
        if function in helpers:
            callee = self._module.function(function, [arg.type for arg in args])
            result = self._prologue.alloca(callee.args[0].type.pointee)
            pointers.fail_if_equal(builder, builder.call(callee, [result, *args]), pointers.FAILED)
            return builder.load(result)
        raise NotPlainError

    def _call_kernel(self, address: Any, *args: Any) -> Any:
        """Call another kernel's entry point, which takes its arguments in one block."""
        builder, kind = self._builder, ir.LiteralStructType([arg.type for arg in args])
        block = self._prologue.alloca(kind)
        for place, arg in enumerate(args):
            builder.store(arg, builder.gep(block, [INT32(0), INT32(place)]))
        result = builder.call(builder.inttoptr(address, ir.FunctionType(INT, [block.type]).as_pointer()), [block])
        pointers.fail_if_equal(builder, result, INT(ABORTED))
        return result

    def _binary(self, op: ast.operator, left: Any, right: Any) -> Any:
        builder, kind = self._builder, type(op)
        if kind is ast.Div:
            return builder.fdiv(*self._alike(left, right, REAL))
        left, right = self._alike(left, right, BOOL if kind in _BITWISE else INT)
        if left.type == REAL:
            if kind not in _ARITHMETIC:
                raise NotPlainError
            return getattr(builder, "f" + _ARITHMETIC[kind])(left, right)
        if kind in _ARITHMETIC:
            return getattr(builder, _ARITHMETIC[kind])(left, right, flags=["nsw"])
        if kind in (ast.FloorDiv, ast.Mod):
            return self._floor_division(left, right)[kind is ast.Mod]
        if method := (_BITWISE | _SHIFTS).get(kind):
            return getattr(builder, method)(left, right)
        raise NotPlainError

    def _floor_division(self, left: Any, right: Any) -> tuple[Any, Any]:
        """The quotient and the remainder. The printer never divides by 0 or -1, which could trap."""
        builder = self._builder
        quotient, rest = builder.sdiv(left, right), builder.srem(left, right)
        signs_differ = builder.icmp_signed("<", builder.xor(rest, right), INT(0))
        rounded_up = builder.and_(signs_differ, self._as(rest, BOOL))  # the processor rounds towards 0
        lower = builder.sub(quotient, INT(1)), builder.add(rest, right)
        return builder.select(rounded_up, lower[0], quotient), builder.select(rounded_up, lower[1], rest)

    def _compare(self, op: str, left: Any, right: Any) -> Any:
        left, right = self._alike(left, right, INT)
        if left.type == INT:
            return self._builder.icmp_signed(op, left, right)
        # With a NaN, only != holds.
        return (self._builder.fcmp_unordered if op == "!=" else self._builder.fcmp_ordered)(op, left, right)

    def _alike(self, left: Any, right: Any, least: Any) -> tuple[Any, Any]:
        """Convert two values to the widest of their types and `least`."""
        kind = max(left.type, right.type, least, key=_WIDENING.index)
        return self._as(left, kind), self._as(right, kind)

    def _real(self, value: Any) -> Any:
        if value.type != REAL:
            raise NotPlainError
        return value

    def _as(self, value: Any, kind: Any) -> Any:
        if value.type == kind:
            return value
        if kind == BOOL:
            return self._compare("!=", value, INT(0))
        if value.type == BOOL:
            return self._as(self._builder.zext(value, INT), kind)
        if (value.type, kind) == (INT, REAL):
            return self._builder.sitofp(value, REAL)
        raise NotPlainError


def _definition_of(helper: Callable[..., Any]) -> ast.FunctionDef:
    (definition,) = ast.parse(textwrap.dedent(inspect.getsource(helper))).body
    assert isinstance(definition, ast.FunctionDef)
    return definition


def _constant(number: object) -> Any:
    if type(number) not in (bool, int, float) or (type(number) is int and not -(2**63) <= number < 2**63):
        raise NotPlainError
    return _TYPES[type(number)](number)
