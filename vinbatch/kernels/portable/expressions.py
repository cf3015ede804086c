"""Translating the expressions of a portable kernel, with every conversion of type made explicit."""

import ast
import builtins
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from vinbatch.kernels.portable import language
from vinbatch.kernels.portable.language import ArrayType

Type: TypeAlias = str | ArrayType  # a string is "bool", "int" or "float"

_CASTS = {"bool": "bool", "int": "int32", "float": "float32"}  # their names in Numba
_OPERATORS: dict[type, str] = {
    **{ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.FloorDiv: "//", ast.Mod: "%"},
    **{ast.BitAnd: "&", ast.BitOr: "|", ast.BitXor: "^", ast.LShift: "<<", ast.RShift: ">>"},
    **{ast.Eq: "==", ast.NotEq: "!=", ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">="},
}
_FLOAT_FUNCTIONS = math.sqrt, math.exp, math.log, math.pow
_INT_FUNCTIONS = {
    language.hash32: "hash32",
    language.atomic_add: "atomic_add",
    language.atomic_min: "atomic_min",
    language.atomic_max: "atomic_max",
}


class KernelSyntaxError(Exception):
    """A portable kernel uses something that the language does not have."""


class Value(NamedTuple):
    """One number or array: its text for Numba, its text in CUDA C, and its type."""

    python: str
    cuda: str
    type: Type


class Group(NamedTuple):
    """A tuple of values. `names` are its fields, if it is a NamedTuple."""

    items: list[Any]
    names: tuple[str, ...] = ()


def flatten(values: Sequence[Value | Group]) -> list[Value]:
    """Return the numbers and arrays in nested groups, in order."""
    return [
        leaf for value in values for leaf in (flatten(value.items) if isinstance(value, Group) else [value])
    ]


def constant(value: Any) -> Value | Group:
    """Return the Python and CUDA C source text of a number, with its type, or a group of them for a tuple.

    Floats are rounded to float32. Anything else raises KernelSyntaxError.
    """
    if isinstance(value, tuple):
        return Group([constant(item) for item in value])
    if isinstance(value, bool):
        return Value(str(value), str(value).lower(), "bool")
    if isinstance(value, int):
        return Value(f"({value})", f"({value})", "int") if value < 0 else Value(str(value), str(value), "int")
    if isinstance(value, float):
        exact = float(np.float32(value))
        return Value(f"float32({exact!r})", f"({exact!r}f)", "float")
    raise KernelSyntaxError(f"{value!r} is not a number")


def convert(value: Value, wanted: Type) -> Value:
    """Widen a bool to an int or an int to a float. Narrowing must be asked for with `int`."""
    if value.type == wanted:
        return value
    if (value.type, wanted) not in (("bool", "int"), ("bool", "float"), ("int", "float")):
        raise KernelSyntaxError(f"{value.type} is given where {wanted} is needed")
    return _cast(value, str(wanted))


def exact_python(value: Value) -> str:
    """Return a value's text for Numba, which would otherwise let integers grow to 64 bits."""
    return f"int32({value.python})" if value.type == "int" else value.python


def _cast(value: Value, wanted: str) -> Value:
    """Return the expression that casts a number to bool, int or float."""
    return Value(f"{_CASTS[wanted]}({value.python})", f"{wanted}({value.cuda})", wanted)


def _common(values: Sequence[Value], least: str = "int") -> list[Value]:
    """Convert numbers to the widest of their types."""
    widest = max([least, *(str(value.type) for value in values)], key=["bool", "int", "float"].index)
    return [convert(value, widest) for value in values]


def _call(python: str, cuda: str, arguments: Sequence[Value], result: Type) -> Value:
    """Return a call of a function that has these names in Numba and in CUDA C."""
    listed = [", ".join(texts) for texts in list(zip(*arguments, strict=True))[:2]] or ["", ""]
    return Value(f"{python}({listed[0]})", f"{cuda}({listed[1]})", result)


def _join(values: Sequence[Value], python: str, cuda: str, result: Type) -> Value:
    """Return the values joined by an operator that has these spellings, in brackets."""
    return Value(
        "(" + f" {python} ".join(value.python for value in values) + ")",
        "(" + f" {cuda} ".join(value.cuda for value in values) + ")",
        result,
    )


def binary(operator: ast.AST, left: Value, right: Value) -> Value:
    """Return the Python and CUDA C source text of `left operator right`, with its type.

    Both operands are first converted to one type. `//` and `%` round down as in Python. An unknown operator
    raises KernelSyntaxError.
    """
    if (sign := _OPERATORS.get(type(operator))) is None:
        raise KernelSyntaxError(f"there is no operator {type(operator).__name__}")
    pair = _common([left, right], "float" if sign == "/" else "int")
    if sign in "+-*/":
        return _join(pair, sign, sign, pair[0].type)
    pair = [convert(value, "int") for value in pair]
    if sign in ("//", "%"):  # C rounds towards zero
        cuda = _call("", "floor_divide" if sign == "//" else "floor_modulo", pair, "int").cuda
        return _join(pair, sign, sign, "int")._replace(cuda=cuda)
    return _join(pair, sign, sign, "int")


class Expressions:
    """Translates expressions, given a function's variables and its module's globals.

    `call_helper` translates a call of another Python function.
    """

    def __init__(
        self, module: dict[str, Any], call_helper: Callable[[Any, list[Value]], Value | Group]
    ) -> None:
        self.variables: dict[str, Value | Group] = {}
        self._module = module
        self._call_helper = call_helper

    def any(self, node: ast.expr) -> Value | Group:
        """Translate an expression that may be a tuple."""
        handler = getattr(self, f"_on_{type(node).__name__.lower()}", None)
        if handler is None:
            raise KernelSyntaxError(f"there is no expression like `{ast.unparse(node)}`")
        result: Value | Group = handler(node)
        return result

    def one(self, node: ast.expr) -> Value:
        """Translate an expression that is one number or one array."""
        value = self.any(node)
        if isinstance(value, Group):
            raise KernelSyntaxError(f"`{ast.unparse(node)}` is a tuple")
        return value

    def test(self, node: ast.expr) -> Value:
        """Translate a condition."""
        value = self.one(node)
        return value if value.type == "bool" else _cast(convert(value, "int"), "bool")

    def arguments(self, nodes: Sequence[ast.expr]) -> list[Value]:
        """Translate a list of expressions, with their tuples spread out."""
        return flatten([self.any(node.value if isinstance(node, ast.Starred) else node) for node in nodes])

    def element(self, node: ast.Subscript) -> tuple[str, str, ArrayType]:
        """Return the Python and the CUDA C source text of `array[indices]`, and the type of the axes that are
        left.

        Too many indices raise KernelSyntaxError.
        """
        array = self.one(node.value)
        indices = [convert(index, "int") for index in self.arguments([node.slice])]
        if not isinstance(array.type, ArrayType) or len(indices) > array.type.ndim:
            raise KernelSyntaxError(f"`{ast.unparse(node)}` has too many indices")
        # Unsigned indices spare Numba the test for negative ones.
        python = ", ".join(f"uintp({index.python})" for index in indices)
        cuda = "".join(f"[{index.cuda}]" for index in indices)
        left = ArrayType(array.type.dtype, array.type.ndim - len(indices))
        return f"{array.python}[{python}]", array.cuda + cuda, left

    def python_object(self, node: ast.expr) -> Any:
        """Return the global, built-in or module attribute that a name refers to."""
        if isinstance(node, ast.Attribute):
            return getattr(self.python_object(node.value), node.attr)
        if isinstance(node, ast.Name) and (node.id in self._module or hasattr(builtins, node.id)):
            return self._module.get(node.id, getattr(builtins, node.id, None))
        raise KernelSyntaxError(f"`{ast.unparse(node)}` has no value here")

    def _on_constant(self, node: ast.Constant) -> Value | Group:
        """Translate a literal number."""
        return constant(node.value)

    def _on_name(self, node: ast.Name) -> Value | Group:
        """Translate a variable, or a module's constant."""
        return self.variables[node.id] if node.id in self.variables else constant(self.python_object(node))

    def _on_tuple(self, node: ast.Tuple) -> Group:
        """Translate each item of a tuple."""
        return Group([self.any(item) for item in node.elts])

    def _on_attribute(self, node: ast.Attribute) -> Value | Group:
        """Translate a NamedTuple's field, or an array's `shape`."""
        owner = self.any(node.value)
        if isinstance(owner, Group) and node.attr in owner.names:
            field: Value | Group = owner.items[owner.names.index(node.attr)]
            return field
        if isinstance(owner, Value) and isinstance(owner.type, ArrayType) and node.attr == "shape":
            axes = (f".shape[{axis}]" for axis in range(owner.type.ndim))
            return Group([Value(owner.python + axis, owner.cuda + axis, "int") for axis in axes])
        raise KernelSyntaxError(f"there is no attribute like `{ast.unparse(node)}`")

    def _on_subscript(self, node: ast.Subscript) -> Value | Group:
        """Translate an item of a tuple, or an element or a view of an array."""
        if isinstance(owner := self.any(node.value), Group):
            return self._on_tuple_index(owner, node.slice)
        python, cuda, left = self.element(node)
        if left.ndim:
            return Value(python, cuda, left)
        kind = {"float32": "float", "bool": "bool"}.get(left.dtype, "int")
        element = Value(python, cuda, kind)
        return _cast(element, "int") if kind == "int" else element

    def _on_tuple_index(self, owner: Group, index: ast.expr) -> Value | Group:
        """Return the item or the slice of a tuple that a literal index selects."""
        if isinstance(index, ast.Slice):
            start, stop = (ast.literal_eval(bound) if bound else None for bound in (index.lower, index.upper))
            return Group(owner.items[start:stop])
        item: Value | Group = owner.items[ast.literal_eval(index)]
        return item

    def _on_binop(self, node: ast.BinOp) -> Value:
        """Translate an arithmetic or bitwise operation."""
        return binary(node.op, self.one(node.left), self.one(node.right))

    def _on_unaryop(self, node: ast.UnaryOp) -> Value:
        """Translate `not`, `~` or a minus sign."""
        if isinstance(node.op, ast.Not):
            value = self.test(node.operand)
            return Value(f"(not {value.python})", f"(!{value.cuda})", "bool")
        if isinstance(node.op, ast.Invert):
            value = convert(self.one(node.operand), "int")
            return Value(f"(~{value.python})", f"(~{value.cuda})", "int")
        if not isinstance(node.op, ast.USub):
            raise KernelSyntaxError(f"there is no operator {type(node.op).__name__}")
        [value] = _common([self.one(node.operand)])
        return Value(f"(-{value.python})", f"(-{value.cuda})", value.type)

    def _on_boolop(self, node: ast.BoolOp) -> Value:
        """Translate `and` or `or`, which always give a bool."""
        signs = ("and", "&&") if isinstance(node.op, ast.And) else ("or", "||")
        return _join([self.test(value) for value in node.values], *signs, "bool")

    def _on_compare(self, node: ast.Compare) -> Value:
        """Translate a comparison, which may be chained."""
        values = [self.one(value) for value in (node.left, *node.comparators)]
        signs = [_OPERATORS[type(operator)] for operator in node.ops]
        tests = [_join(_common(values[n : n + 2]), sign, sign, "bool") for n, sign in enumerate(signs)]
        return tests[0] if len(tests) == 1 else _join(tests, "and", "&&", "bool")

    def _on_ifexp(self, node: ast.IfExp) -> Value:
        """Translate `a if test else b`."""
        test, yes, no = self.test(node.test), self.one(node.body), self.one(node.orelse)
        if yes.type != no.type:
            yes, no = _common([yes, no])
        python = f"({exact_python(yes)} if {test.python} else {exact_python(no)})"
        return Value(python, f"({test.cuda} ? {yes.cuda} : {no.cuda})", yes.type)

    def _on_call(self, node: ast.Call) -> Value | Group:
        """Translate a call of a built-in function, a NamedTuple or a helper."""
        if node.keywords:
            raise KernelSyntaxError("arguments are given by position")
        function, arguments = self.python_object(node.func), self.arguments(node.args)
        if hasattr(function, "_fields"):
            return Group(arguments, function._fields)
        if function in (int, float):
            return _cast(arguments[0], function.__name__)
        if function is len:
            return Value(f"{arguments[0].python}.shape[0]", f"{arguments[0].cuda}.shape[0]", "int")
        if function in (min, max, abs, language.clamp):
            return _choose(function, _common(arguments))
        if function is math.floor:
            return _cast(_call("floor", "floorf", _common(arguments, "float"), "float"), "int")
        if function in _FLOAT_FUNCTIONS:
            return _call(function.__name__, f"{function.__name__}f", _common(arguments, "float"), "float")
        if name := _INT_FUNCTIONS.get(function):
            exact = [value._replace(python=exact_python(value)) for value in arguments]
            return _call(name, name, exact, "int")
        return self._call_helper(function, arguments)


def _choose(function: Any, arguments: list[Value]) -> Value:
    """Return the Python and CUDA C source text of a call of `abs`, `min`, `max` or `clamp`."""
    result, kind = arguments[0], arguments[0].type
    if function is abs:
        return _call("abs", "fabsf" if kind == "float" else "abs", arguments, kind)
    names = ["max", "min"] if function is language.clamp else [function.__name__] * (len(arguments) - 1)
    for name, other in zip(names, arguments[1:], strict=True):
        result = _call(name, f"{name}_of", [result, other], kind)
    return result
