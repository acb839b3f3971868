"""How kernels are compiled and cached."""

import contextlib
import hashlib
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any, Generic, ParamSpec, TypeVar

from torch_mnlb.kernels.stopwatch import compiling
from torch_mnlb.kernels.switch import WANTED

if TYPE_CHECKING or WANTED:
    with contextlib.suppress(ImportError):
        import numba

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")
_Function = TypeVar("_Function", bound=Callable[..., object])

# Sums may be reordered, so that they vectorise. NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
_OPTIONS["fastmath"] = {"reassoc", "contract"}

# A kernel has its callees and constants compiled in, but Numba checks only its own file against the
# cache. So the name that it is cached under holds a digest of all these files.
_SOURCES = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.rglob("*.py")))
_SOURCES += (Path(__file__).parent.parent / "_constants.py").read_bytes()
_DIGEST = hashlib.blake2b(_SOURCES, digest_size=6).hexdigest()


def kernel(function: _Function) -> _Function:
    """Compiled, unless Numba is switched off or missing."""
    if "numba" not in globals():
        return function
    function.__qualname__ += f"_{_DIGEST}"
    # Python never calls a private kernel, and the way in from there is slow to compile.
    options: dict[str, Any] = _OPTIONS | {"no_cpython_wrapper": function.__name__.startswith("_")}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # no folder can be written to
        return numba.njit(**options)(function)


class Entry(Generic[_Arguments, _Result]):
    """A kernel as Python calls it: compiled on the first call, and then called directly.

    Numba would look up the types of the groups each time, which takes longer than a small round.
    So an array must keep its precision and rank from call to call, as `arrays` sees to.
    """

    def __init__(self, function: Callable[_Arguments, _Result]) -> None:
        self.function: Any = function

    def __set_name__(self, _: type, name: str) -> None:
        self.name = name

    def __get__(self, owner: object, _: type) -> Callable[_Arguments, _Result]:
        def first_call(*arguments: _Arguments.args, **_: _Arguments.kwargs) -> _Result:
            compiled = self.function
            if not inspect.isfunction(compiled):  # as it is under NUMBA_DISABLE_JIT
                with compiling():
                    compiled = compiled.compile(types_of(compiled.py_func, arguments))
            setattr(owner, self.name, compiled)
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
