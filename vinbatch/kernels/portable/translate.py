"""Translating a portable kernel, and the functions that it calls, to Numba and to CUDA C."""

import ast
import functools
import inspect
import linecache
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, get_args, get_origin

from vinbatch.kernels.portable.expressions import (
    Expressions,
    Group,
    KernelSyntaxError,
    Type,
    Value,
    binary,
    convert,
    exact_python,
    flatten,
)
from vinbatch.kernels.portable.language import SAMPLE, SAMPLE_TYPES, ArrayType, blocks, grid, threads

GRID_THREADS = 256  # in a block of a `grid` kernel
BLOCK_THREADS = 512  # in a block of a `blocks` kernel

_C_TYPES = {
    **{"bool": "bool", "uint8": "unsigned char", "int16": "short", "uint16": "unsigned short"},
    **{"int32": "int", "float32": "float"},
}


@dataclass(frozen=True)
class Translation:
    """A kernel in both languages. Its NamedTuple parameters are spread out into their fields."""

    name: str
    parameters: list[Value]
    sample_parameters: set[str]  # the names of those that are planes of a picture
    python: str  # defines the kernel, and its helpers under the decorator `helper`
    cuda: str  # follows portable.cuh
    count: Callable[..., int]  # how often the outer loop runs, given the spread-out arguments
    uses_blocks: bool


def spreader(kernel: Callable[..., None]) -> Callable[..., tuple[Any, ...]]:
    """Return a function that takes a kernel's arguments and returns them with their tuples spread out."""

    def paths(text: str, value: Value | Group) -> list[str]:
        if isinstance(value, Value):
            return [text]
        return [path for index, item in enumerate(value.items) for path in paths(f"{text}[{index}]", item)]

    # One expression takes a tenth of the time of a loop, and this runs for every launch.
    parameters = _parameters(kernel, SAMPLE)
    items = [path for name, value in parameters.items() for path in paths(name, value)]
    spread: Callable[..., tuple[Any, ...]] = eval(f"lambda {', '.join(parameters)}: ({', '.join(items)},)")
    return spread


@functools.cache
def sample_position(kernel: Callable[..., None]) -> int | None:
    """Return which spread-out argument decides the kernel's sample type, if it has one."""
    types = [value.type for value in flatten(list(_parameters(kernel, SAMPLE).values()))]
    return types.index(ArrayType(SAMPLE, 2)) if ArrayType(SAMPLE, 2) in types else None


def sample_types(kernel: Callable[..., None]) -> Sequence[str]:
    """Return the sample types for which a kernel has a translation of its own."""
    return SAMPLE_TYPES[:1] if sample_position(kernel) is None else SAMPLE_TYPES


@functools.cache
def translate(kernel: Callable[..., None], sample: str = SAMPLE_TYPES[0]) -> Translation:
    """Translate a kernel for pictures of one sample type; raise KernelSyntaxError if it breaks a rule."""
    main = _Function(kernel, sample, is_kernel=True)
    functions = [*main.helpers.values(), main]
    parameters, generic = main.parameters, flatten(list(_parameters(kernel, SAMPLE).values()))
    names = ", ".join(value.python for value in parameters)
    return Translation(
        main.name,
        parameters,
        {value.python for value in generic if value.type == ArrayType(SAMPLE, 2)},
        "\n".join(line for function in functions for line in function.python),
        "\n".join(line for function in functions for line in function.cuda),
        eval(f"lambda {names}: {main.count}", {"int32": int}),
        main.uses_blocks,
    )


@functools.cache
def _helper(function: Callable[..., Any], sample: str) -> "_Function":
    """Translate a function that kernels call, once for each sample type."""
    return _Function(function, sample, is_kernel=False)


def _parameters(function: Callable[..., Any], sample: str) -> dict[str, Value | Group]:
    """Return the typed variable, or group of variables, of each of a function's parameters."""
    names = function.__code__.co_varnames[: function.__code__.co_argcount]
    return {name: _declared(name, function.__annotations__[name], sample) for name in names}


def _declared(name: str, annotation: Any, sample: str) -> Value | Group:
    """Return the Python and CUDA C names and the type of a parameter, from its type annotation.

    A tuple or NamedTuple gives a group with one variable for each item.
    """
    if annotation in (bool, int, float):
        return _variable(name, annotation.__name__)
    if hasattr(annotation, "__metadata__"):
        dtype, ndim = annotation.__metadata__[0]
        return _variable(name, ArrayType(sample if dtype == SAMPLE else dtype, ndim))
    if get_origin(annotation) is tuple:
        return Group([_declared(f"{name}_{n}", item, sample) for n, item in enumerate(get_args(annotation))])
    if hasattr(annotation, "_fields"):
        fields = inspect.get_annotations(annotation)
        return Group([_declared(f"{name}__{key}", fields[key], sample) for key in fields], tuple(fields))
    raise KernelSyntaxError(f"{name} cannot be of type {annotation}")


def _variable(name: str, kind: Type) -> Value:
    """Return a variable of this type, with its name in both translations."""
    return Value(f"{name}_", f"{name}_", kind)  # the suffix avoids the keywords and built-ins of both


def _c_type(kind: Type) -> str:
    """Return the C++ spelling of a number's or an array's type."""
    return f"Array<{_C_TYPES[kind.dtype]}, {kind.ndim}>" if isinstance(kind, ArrayType) else kind


def _definition(function: Callable[..., Any]) -> ast.FunctionDef:
    """Parse a top-level function. `inspect.getsource` would take ten times as long."""
    code = function.__code__
    last = max(end or 0 for _, end, _, _ in code.co_positions())
    lines = linecache.getlines(code.co_filename, function.__globals__)
    while last < len(lines) and lines[last].startswith(" "):
        last += 1
    [node] = ast.parse("".join(lines[code.co_firstlineno - 1 : last])).body
    assert isinstance(node, ast.FunctionDef)
    return node


class _Function:
    """One function, translated line by line into `python` and `cuda`."""

    def __init__(self, function: Callable[..., Any], sample: str, *, is_kernel: bool) -> None:
        self.name = function.__name__.lstrip("_")
        if not is_kernel:
            self.name = "_".join([*function.__module__.split(".")[1:], self.name])
        self.helpers: dict[str, _Function] = {}  # all that it needs, each after those that it calls
        self.python: list[str] = []
        self.cuda: list[str] = []
        self.count, self.uses_blocks = "", False
        self._function, self._sample, self._depth = function, sample, 1
        self._locals: dict[str, Value] = {}
        self._expressions = Expressions(function.__globals__, self._call)
        self._variables = self._expressions.variables
        self._variables.update(_parameters(function, sample))
        self.parameters = flatten(list(self._variables.values()))
        returned = function.__annotations__["return"]
        self.results = [] if returned is None else flatten([_declared("item", returned, sample)])
        node = _definition(function)
        body = node.body[bool(ast.get_docstring(node, clean=False)) :]
        if is_kernel:
            self._outer_loop(body)
        else:
            self._block(body)
        self._wrap(is_kernel)

    def _wrap(self, is_kernel: bool) -> None:
        """Put the function's signature, and its variables' declarations, around its translated Python and
        CUDA C lines.

        The lines are changed in place.
        """
        names = ", ".join(value.python for value in self.parameters)
        self.python[:0] = [*([] if is_kernel else ["@helper"]), f"def {self.name}({names}):"]
        if module := getattr(self._function, "numba_module", None):
            self.python = [f"from {module} import {self._function.__name__} as {self.name}"]
        head = list(self._kernel_head() if is_kernel else self._helper_head())
        declarations = [f"    {_c_type(value.type)} {value.cuda}{{}};" for value in self._locals.values()]
        self.cuda = [*head, *declarations, *self.cuda, "}", ""]

    def _helper_head(self) -> Iterator[str]:
        """Yield the CUDA C lines that open a device function, after the struct of its results."""
        result = _c_type(self.results[0].type) if self.results else "void"
        if len(self.results) > 1:
            fields = " ".join(f"{_c_type(value.type)} {value.cuda};" for value in self.results)
            result = f"{self.name}_result"
            yield f"struct {result} {{ {fields} }};"
        listed = ", ".join(f"{_c_type(value.type)} {value.cuda}" for value in self.parameters)
        yield f"__device__ __forceinline__ {result} {self.name}({listed}) {{"

    def _kernel_head(self) -> Iterator[str]:
        """Yield the CUDA C lines that open a kernel, which takes each array as a pointer and its sizes."""
        listed, arrays = [], []
        for _, name, kind in self.parameters:
            if isinstance(kind, ArrayType):
                sizes = [f"{name}size{axis}" for axis in range(kind.ndim)]
                listed += [f"{_C_TYPES[kind.dtype]}* {name}data", *(f"int {size}" for size in sizes)]
                arrays.append(f"    {_c_type(kind)} {name}{{{name}data, {{{', '.join(sizes)}}}}};")
            else:
                listed.append(f"{kind} {name}")
        bounds = f"__launch_bounds__({BLOCK_THREADS if self.uses_blocks else GRID_THREADS}, 1)"
        yield f'extern "C" __global__ void {bounds} {self.name}({", ".join(listed)}) {{'
        yield from arrays

    def _emit(self, python: str | None, cuda: str | None) -> None:
        """Append a line to each translation that is given one, at the current indentation."""
        for lines, line in ((self.python, python), (self.cuda, cuda)):
            if line:
                lines.append("    " * self._depth + line)

    def _block(self, statements: Sequence[ast.stmt]) -> None:
        """Translate statements, and add the file and line to an error in one."""
        for node in statements:
            try:
                handler = getattr(self, f"_on_{type(node).__name__.lower()}", None)
                if handler is None:
                    raise KernelSyntaxError(f"there is no `{type(node).__name__}` statement")
                handler(node)
            except KernelSyntaxError as error:
                if not hasattr(error, "__notes__"):
                    code = self._function.__code__
                    error.add_note(f"at {code.co_filename}:{code.co_firstlineno + node.lineno - 1}")
                raise

    def _nested(self, statements: Sequence[ast.stmt], levels: int = 1) -> None:
        """Translate the indented body of a branch or a loop, and close its brace."""
        self._depth += levels
        self._block(statements)
        self._depth -= levels
        self._emit(None, "}")

    def _call(self, function: Any, arguments: list[Value]) -> Value | Group:
        """Translate a call. One that returns a tuple is made at once, before the statement that holds it."""
        if not inspect.isfunction(function):
            raise KernelSyntaxError(f"{function!r} cannot be called in a kernel")
        helper = _helper(function, self._sample)
        self.helpers |= {**helper.helpers, helper.name: helper}
        if len(arguments) != len(helper.parameters):
            raise KernelSyntaxError(f"{helper.name} takes {len(helper.parameters)} values")
        given = [convert(one, other.type) for one, other in zip(arguments, helper.parameters, strict=True)]
        python = f"{helper.name}({', '.join(map(exact_python, given))})"
        cuda = f"{helper.name}({', '.join(value.cuda for value in given)})"
        if len(helper.results) < 2:
            return Value(python, cuda, helper.results[0].type if helper.results else "void")
        name = f"result{len(self.cuda)}"
        self._emit(f"{name} = {python}", f"const auto {name} = {cuda};")
        results = enumerate(helper.results)
        items = [Value(f"{name}[{n}]", f"{name}.{item.cuda}", item.type) for n, item in results]
        return Group(items, getattr(function.__annotations__["return"], "_fields", ()))

    def _local(self, name: str, kind: Type) -> Value:
        """Return a variable, declaring it if it is new."""
        if name not in self._variables:
            variable = _variable(name, kind)
            if self._locals.setdefault(name, variable) != variable:
                raise KernelSyntaxError(f"{name} is used for two types")
            self._variables[name] = variable
        return self._expressions.one(ast.Name(name))

    def _store(self, target: ast.expr, value: Value) -> None:
        """Emit the assignment of a value to a variable or an array element."""
        if isinstance(target, ast.Name):
            python, cuda, kind = self._local(target.id, value.type)
        elif isinstance(target, ast.Subscript):
            python, cuda, left = self._expressions.element(target)
            if left.ndim:
                raise KernelSyntaxError("an array is written one element at a time")
            kind = {"float32": "float", "bool": "bool"}.get(left.dtype, "int")
        else:
            raise KernelSyntaxError(f"`{ast.unparse(target)}` cannot be assigned to")
        value = convert(value, kind)
        self._emit(f"{python} = {exact_python(value)}", f"{cuda} = {value.cuda};")

    def _on_assign(self, node: ast.Assign) -> None:
        """Translate an assignment, which may unpack a tuple or keep a NamedTuple whole."""
        whole = self._expressions.any(node.value)
        if isinstance(whole, Group) and whole.names and isinstance(name := node.targets[0], ast.Name):
            fields = [ast.Name(f"{name.id}__{field}") for field in whole.names]
            for field, value in zip(fields, whole.items, strict=True):
                self._store(field, value)
            self._variables[name.id] = Group(list(map(self._expressions.one, fields)), whole.names)
            return
        values = flatten([whole])
        if len(values) > 1 or len(node.targets) > 1:  # work out every value before anything is changed
            for index, value in enumerate(values):
                copy = f"value{len(self.cuda)}"
                self._emit(f"{copy} = {value.python}", f"const auto {copy} = {value.cuda};")
                values[index] = Value(copy, copy, value.type)
        for target in node.targets:
            targets = target.elts if isinstance(target, ast.Tuple) else [target]
            if len(targets) != len(values):
                raise KernelSyntaxError("a tuple must be unpacked where it is assigned")
            for item, value in zip(targets, values, strict=True):
                if not (isinstance(item, ast.Name) and item.id == "_"):
                    self._store(item, value)

    def _on_augassign(self, node: ast.AugAssign) -> None:
        """Translate `+=` and its like."""
        one = self._expressions.one
        self._store(node.target, binary(node.op, one(node.target), one(node.value)))

    def _on_expr(self, node: ast.Expr) -> None:
        """Translate a call whose result is not used."""
        call = self._expressions.one(node.value)
        self._emit(call.python, f"{call.cuda};")

    def _on_return(self, node: ast.Return) -> None:
        """Translate `return`, converting the values to the declared types."""
        given = self._expressions.arguments([node.value] if node.value else [])
        values = [convert(value, result.type) for value, result in zip(given, self.results, strict=True)]
        cuda = ", ".join(value.cuda for value in values)
        self._emit(
            f"return {', '.join(map(exact_python, values))}",
            f"return {{{cuda}}};" if len(values) > 1 else f"return {cuda};",
        )

    def _on_continue(self, _: ast.Continue) -> None:
        """Translate `continue`."""
        self._emit("continue", "continue;")

    def _on_break(self, _: ast.Break) -> None:
        """Translate `break`."""
        self._emit("break", "break;")

    def _on_if(self, node: ast.If) -> None:
        """Translate `if` and its `else`."""
        test = self._expressions.test(node.test)
        self._emit(f"if {test.python}:", f"if ({test.cuda}) {{")
        self._nested(node.body)
        if node.orelse:
            self._emit("else:", "else {")
            self._nested(node.orelse)

    def _on_while(self, node: ast.While) -> None:
        """Translate a `while` loop."""
        test = self._expressions.test(node.test)
        self._emit(f"while {test.python}:", f"while ({test.cuda}) {{")
        self._nested(node.body)

    def _loop_header(self, node: ast.For) -> tuple[Any, list[Value]]:
        """Return the function that a loop runs over, and its arguments."""
        if not isinstance(node.iter, ast.Call) or node.orelse:
            raise KernelSyntaxError("a loop runs over `range` or `threads`, and has no `else`")
        arguments = [convert(value, "int") for value in self._expressions.arguments(node.iter.args)]
        return self._expressions.python_object(node.iter.func), arguments

    def _on_for(self, node: ast.For) -> None:
        """Translate a loop over `range`, or one over `threads` with a barrier on each side."""
        kind, arguments = self._loop_header(node)
        if kind is threads:
            self._emit(None, "__syncthreads();")
            before = set(self._variables)
            self._parallel_loop(node, arguments, "threadIdx.x", "item += blockDim.x")
            for name in set(self._variables) - before:
                del self._variables[name]
            self._emit(None, "__syncthreads();")
        elif kind is range and isinstance(node.target, ast.Name) and len(arguments) < 3:
            start, stop = ["0", *(value.cuda for value in arguments)][-2:]
            index = self._local(node.target.id, "int")
            self._emit(
                f"for {index.python} in range({', '.join(value.python for value in arguments)}):",
                f"for (int turn = {start}, end = {stop}; turn < end; ++turn) {{",
            )
            self._emit(None, f"    {index.cuda} = turn;")
            self._nested(node.body)
        else:
            raise KernelSyntaxError("a loop runs over `range`, without a step, or over `threads`")

    def _outer_loop(self, body: Sequence[ast.stmt]) -> None:
        """Translate a kernel's body, its one loop over `grid` or `blocks`, and note the launch's size."""
        loop = body[0]
        if len(body) > 1 or not isinstance(loop, ast.For) or self._loop_header(loop)[0] not in (grid, blocks):
            raise KernelSyntaxError(f"the body of {self.name} must be one loop over `grid` or `blocks`")
        kind, sizes = self._loop_header(loop)
        self.count, self.uses_blocks = " * ".join(size.python for size in sizes), kind is blocks
        self._parallel_loop(
            loop, sizes, "blockIdx.x" if self.uses_blocks else "thread_index()", "item = items"
        )

    def _parallel_loop(self, node: ast.For, sizes: list[Value], first: str, step: str) -> None:
        """Emit nested loops for Numba, and one loop over the threads' share of all indices for CUDA."""
        targets = node.target.elts if isinstance(node.target, ast.Tuple) else [node.target]
        indices = [self._local(ast.unparse(target), "int") for target in targets]
        total = " * ".join(size.cuda for size in sizes)
        self._emit(None, f"for (int item = {first}, items = {total}; item < items; {step}) {{")
        for axis, (index, size) in enumerate(zip(indices, sizes, strict=True)):
            inner = "".join(f" / {later.cuda}" for later in reversed(sizes[axis + 1 :]))
            self._emit(
                f"{'    ' * axis}for {index.python} in range({size.python}):",
                f"    {index.cuda} = item{inner}{f' % {size.cuda}' if axis else ''};",
            )
        self._nested(node.body, len(sizes))
