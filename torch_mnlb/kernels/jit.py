"""How kernels are compiled and cached."""

import hashlib
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Any, Generic, ParamSpec, TypeVar

import numba

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")
_Function = TypeVar("_Function", bound=Callable[..., object])

# Sums may be reordered, so that they vectorise. NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy"}
_OPTIONS["fastmath"] = {"reassoc", "contract"}

# A kernel has its callees and constants compiled in, but Numba checks only its own file against the
# cache. So the name that it is cached under holds a digest of all these files.
_SOURCES = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.rglob("*.py")))
_DIGEST = hashlib.blake2b(_SOURCES, digest_size=6).hexdigest()


def kernel(function: _Function) -> _Function:
    function.__qualname__ += f"_{_DIGEST}"
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # no folder can be written to
        return numba.njit(**_OPTIONS)(function)


class Entry(Generic[_Arguments, _Result]):
    """A kernel as Python calls it: compiled on the first call, and then called directly.

    Numba would look up the types of the groups each time, which takes longer than a small round.
    So an array must keep its precision and rank from call to call, as `arrays` sees to.
    """

    def __init__(self, function: Callable[_Arguments, _Result]) -> None:
        self.function: Any = function

    def __get__(self, owner: object, _: type) -> Callable[_Arguments, _Result]:
        def first_call(*arguments: _Arguments.args, **_: _Arguments.kwargs) -> _Result:
            compiled = self.function
            if not inspect.isfunction(compiled):  # as it is under NUMBA_DISABLE_JIT
                compiled = compiled.compile(types_of(compiled.py_func, arguments))
            setattr(owner, self.function.__name__, compiled)
            return compiled(*arguments)

        return first_call


def types_of(annotated: object, values: tuple[object, ...]) -> tuple[object, ...]:
    """Numba's types of a kernel's arguments or a group's fields. Numbers are as annotated."""
    kinds: list[Any] = []
    for value, annotation in zip(values, annotated.__annotations__.values(), strict=False):
        if isinstance(value, tuple):
            fields = types_of(type(value), value)
            kinds.append(numba.types.BaseTuple.from_types(fields, type(value)))
        else:
            kinds.append(numba.typeof(annotation() if annotation in (bool, int, float) else value))
    return tuple(kinds)
