"""Compiles a kernel only as a part of the entry points that call it.

By default Numba optimises a function and makes machine code of it, and then does both again inside
each of its callers, which doubles the time to compile. Numba has no option against that, so this
changes its internals, and only in the versions where that is tested. Later ones compile as usual.
"""

import numba
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

_LAST_TESTED = (0, 68)


class _Unfinished(JITCodeLibrary):  # type: ignore[misc]
    def _optimize_functions(self, module: object) -> None:
        pass

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _LinkOnly(Compiler):  # type: ignore[misc]
    def define_pipelines(self) -> object:
        context = self.state.targetctx
        self.state.library = _Unfinished(context.codegen(), "linked")
        # Numba uses the executable only as a key, which must be a distinct built-in function.
        self.state.targetctx = context.subtarget(get_executable=lambda *_: {}.update)
        return super().define_pipelines()


LINKED_ONLY = {"pipeline_class": _LinkOnly} if numba.version_info.short <= _LAST_TESTED else {}
