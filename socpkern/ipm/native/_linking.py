"""Compiled functions that call each other by name, on pointers and tables of pointers.

Numba copies a function into each of its callers and optimises it there again, and it passes a
tuple of arrays as seven words for each. For an iteration that is compiled whole, both would
multiply the time to compile. A `linked` function is compiled once, and a `Struct` is one word.

Types are read from annotations: int, float, bool, Floats, Indices, or a `Struct`. In compiled code
an array is a bare pointer. It has `v[i]` and `v[i:]`, but no length and no negative index.

A field may also be a tuple of structs, or a linked function whose type `function_type` has named.
So code that is compiled once can work on any structure, through that structure's own functions.
"""

import array
import ctypes
import functools
import inspect
import operator
from collections.abc import Callable
from typing import Any, ClassVar, cast

import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core.typing.templates import (
    AbstractTemplate,
    AttributeTemplate,
    infer_getattr,
    infer_global,
)
from numba.extending import lower_builtin, lower_getattr_generic, models, register_model

from socpkern.ipm._jit import Function, c_function, compiler_lock

_NO_BYTES = ctypes.c_char * 0
_WORD = ir.IntType(64)
_DTYPES = {"Floats": np.dtype(np.float64), "Indices": np.dtype(np.int64)}


class Pointer(types.CPointer):
    """The type of an array in linked code."""


class _StructType(types.Type):
    def __init__(self, name: str) -> None:
        super().__init__(name)


# A bool travels as an integer, since Numba misreads one that an external function returns.
_TYPES: dict[str, Any] = {"int": types.int64, "float": types.float64, "bool": types.int64}
_TYPES |= {"None": types.void, "Floats": Pointer(types.float64), "Indices": Pointer(types.int64)}
_C_TYPES = {"int": ctypes.c_int64, "float": ctypes.c_double, "bool": ctypes.c_int64, "None": None}
_TYPES["Struct"] = _StructType("Struct")  # of any class: it can only be passed on
_FIELDS: dict[str, dict[str, str]] = {}


def function_type(name: str, outcome: str, *arguments: str) -> None:
    """Let fields that are annotated with this name hold linked functions of this signature."""
    signature = _TYPES[outcome](*(_TYPES[kind] for kind in arguments))
    _TYPES[name] = types.ExternalFunctionPointer(signature, operator.attrgetter("address"))


def _word(value: Any, kind: str) -> Any:
    """Return what stands for a value in compiled code."""
    if (dtype := _DTYPES.get(kind)) is None:
        return value if kind in _C_TYPES else value.address
    if value.dtype is dtype or value.dtype == dtype:
        try:  # several times as fast as `value.ctypes`, but only for arrays that can be written
            return ctypes.addressof(_NO_BYTES.from_buffer(value))
        except TypeError:
            if value.flags.c_contiguous:
                return value.ctypes.data
    raise TypeError(f"compiled code needs a contiguous array of {dtype}")


class Struct:
    """The base of frozen dataclasses of integers, arrays and structs that linked code can read."""

    address: ClassVar[int]

    def __init_subclass__(cls) -> None:
        _FIELDS[cls.__name__] = inspect.get_annotations(cls)
        _TYPES[cls.__name__] = _StructType(cls.__name__)
        _TYPES[f"tuple[{cls.__name__}, ...]"] = Pointer(_TYPES[cls.__name__])

    def __post_init__(self) -> None:
        attributes, fields = vars(self), _FIELDS[type(self).__name__]
        words = []
        for name, kind in fields.items():
            if kind == "int":
                words.append(attributes[name])
            elif kind[:6] == "tuple[":
                members = array.array("q", [member.address for member in attributes[name]])
                attributes[f"_{name}_words"] = members  # keeps the array alive
                words.append(members.buffer_info()[0])
            else:
                words.append(_word(attributes[name], kind))
        attributes["_words"] = table = array.array("q", words)
        attributes["address"] = table.buffer_info()[0]

    def __reduce__(self) -> Any:
        # A copy must not keep the addresses of the original's arrays.
        return type(self), tuple(getattr(self, name) for name in _FIELDS[type(self).__name__])


register_model(Pointer)(models.PointerModel)
register_model(_StructType)(models.OpaqueModel)


@infer_getattr
class _FieldTyping(AttributeTemplate):
    key = _StructType

    def generic_resolve(self, struct: Any, name: str) -> Any:  # type: ignore[override]
        return _TYPES.get(_FIELDS[struct.name].get(name, ""))


@lower_getattr_generic(_StructType)  # type: ignore[untyped-decorator]
def _read_field(context: Any, builder: Any, struct: Any, value: Any, name: str) -> Any:
    fields = _FIELDS[struct.name]
    table = builder.bitcast(value, _WORD.as_pointer())
    place = builder.gep(table, [_WORD(list(fields).index(name))])
    kind = context.get_value_type(_TYPES[fields[name]])
    field = builder.load(builder.bitcast(place, kind.as_pointer()))
    # Fields never change, so their loads may leave a loop, which can then be vectorised.
    field.set_metadata("invariant.load", builder.module.add_metadata([]))
    return field


@infer_global(operator.getitem)
class _TailTyping(AbstractTemplate):
    def generic(self, arguments: Any, keywords: Any) -> Any:
        pointer, index = arguments
        is_tail = isinstance(pointer, Pointer) and isinstance(index, types.SliceType)
        return pointer(pointer, index) if is_tail else None


@lower_builtin(operator.getitem, Pointer, types.SliceType)  # type: ignore[untyped-decorator]
def _tail(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.gep(values[0], [builder.extract_value(values[1], 0)], inbounds=True)


class Linked:
    """A function that is compiled or loaded on first use, after those that it calls."""

    def __init__(self, function: Callable[..., Any], is_strict: bool = False) -> None:
        functools.update_wrapper(self, function)
        self.is_strict = is_strict
        self.function, self.symbol = function, f"{function.__module__}.{function.__name__}"
        *self.kinds, self.outcome = inspect.get_annotations(function).values()
        self.native: Any = None
        self._call: Any = None

    def __reduce__(self) -> str:
        return self.function.__name__  # like a plain function, it is copied by its name

    def link(self) -> None:
        """Make the function's symbol known to compiled code."""
        with compiler_lock:
            if self._call is not None:
                return
            for name in self.function.__code__.co_names:
                if isinstance(callee := self.function.__globals__.get(name), Linked):
                    callee.link()
            arguments = tuple(_TYPES[kind] for kind in self.kinds)
            self.native = c_function(self.function, arguments, _TYPES[self.outcome], self.is_strict)
            binding.add_symbol(self.symbol, self.native.address)
            kinds: Any = (
                _C_TYPES.get(kind, ctypes.c_void_p) for kind in (self.outcome, *self.kinds)
            )
            self._call = ctypes.CFUNCTYPE(*kinds)(self.native.address)  # which releases the GIL

    @property
    def address(self) -> int:
        """Where its machine code is."""
        if self._call is None:
            self.link()
        return int(self.native.address)

    @property
    def _numba_type_(self) -> Any:
        signature = _TYPES[self.outcome](*(_TYPES[kind] for kind in self.kinds))
        return types.ExternalFunction(self.symbol, signature)

    def __call__(self, *arguments: Any) -> Any:
        if self._call is None:
            self.link()
        return self._call(*map(_word, arguments, self.kinds))


def linked(function: Function) -> Function:
    """Compile a function that Python and linked functions may call."""
    return cast(Function, Linked(function))


def linked_strictly(function: Function) -> Function:
    """Do as `linked`, but reorder no arithmetic, so that a bound on its rounding holds."""
    return cast(Function, Linked(function, is_strict=True))
