"""How kernels are compiled and cached."""

import contextlib
import gc
import hashlib
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Generic, ParamSpec, TypeVar

from torch_mnlb.kernels.switch import WANTED, compiling

if TYPE_CHECKING or WANTED:
    with contextlib.suppress(ImportError):
        import numba

        from torch_mnlb.kernels.linking import LINKED_ONLY

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")
_Function = TypeVar("_Function", bound=Callable[..., object])

_OPTIONS: dict[str, object] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
# Sums may be reordered, so that they vectorise. NaN and infinity keep their meaning.
_OPTIONS["fastmath"] = {"reassoc", "contract"}
# An entry point has its callees and constants compiled in, but Numba checks only its own file
# against the cache. So the name that it is cached under holds a digest of all these files.
_FOLDER = Path(__file__).parent
_SOURCES = [*sorted(_FOLDER.glob("*.py")), _FOLDER.parent / "_constants.py"]
_DIGEST = hashlib.blake2b(b"".join(map(Path.read_bytes, _SOURCES)), digest_size=6).hexdigest()


def kernel(function: _Function) -> _Function:
    """A function that other kernels may call. Python can call it only through an `Entry`."""
    if "numba" not in globals():
        return function
    function.__qualname__ += f"_{_DIGEST}"
    return numba.njit(no_cpython_wrapper=True, **_OPTIONS, **LINKED_ONLY)(function)


class Entry(Generic[_Arguments, _Result]):
    """A kernel as Python calls it: compiled on the first call, and then called directly.

    Numba would look up the arguments' types each time, which takes longer than a small round. So
    an array must keep its precision and rank from call to call, as `arrays` sees to. Only the
    argument at the place `varying` may be `None`, or differ in precision.
    """

    def __init__(self, function: Callable[_Arguments, _Result], varying: int | None = None) -> None:
        self.function, self.varying = function, varying

    def __set_name__(self, _: type, name: str) -> None:
        self.name = name

    def __get__(self, owner: object, _: type) -> Callable[_Arguments, _Result]:
        variants, place = dict[object, Callable[..., _Result]](), self.varying or 0

        def call(*arguments: _Arguments.args, **_: _Arguments.kwargs) -> _Result:
            key = arguments[place] is not None and getattr(arguments[place], "itemsize", True)
            if (compiled := variants.get(key)) is None:
                compiled = variants[key] = self._compiled(arguments)
                if self.varying is None:
                    setattr(owner, self.name, compiled)
            return compiled(*arguments)

        setattr(owner, self.name, call)
        return call

    @compiling()
    def _compiled(self, arguments: tuple[object, ...]) -> Callable[..., _Result]:
        if inspect.isfunction(self.function):  # Numba is missing, or switched off.
            return self.function
        source = inspect.unwrap(self.function)
        try:
            entry = numba.njit(source, cache=True, **_OPTIONS)
        except RuntimeError:  # No folder can be written to.
            entry = numba.njit(source, **_OPTIONS)
        # Compiling makes millions of objects, and each collection would scan torch's as well.
        collects = gc.isenabled()
        gc.disable()
        try:
            return entry.compile(types_of(source, arguments))
        finally:
            if collects:
                gc.enable()


def types_of(annotated: object, values: tuple[object, ...]) -> tuple[object, ...]:
    """Numba's types of a kernel's arguments or a group's fields. Numbers are as annotated."""
    kinds: list[object] = []
    for value, annotation in zip(values, annotated.__annotations__.values(), strict=False):
        if type(value) is tuple:
            kinds.append(numba.typeof(value))
        elif isinstance(value, tuple):
            fields = types_of(type(value), value)
            kinds.append(numba.types.BaseTuple.from_types(fields, type(value)))
        else:
            kinds.append(numba.typeof(annotation() if annotation in (bool, int, float) else value))
    return tuple(kinds)
