"""Options that make Numba compile sooner.

Numba optimises a function together with all that it calls, and makes machine code of the lot. So a
part five calls deep goes through that six times, though only the kernel's copy ever runs. Here a
part is kept as it is, for the kernel to optimise once.

No supported interface does that. A Numba newer than those tried gets none of it, and only takes
longer to compile.
"""

from typing import Any

import numba

_NEWEST_TRIED = (0, 68)


def _part_compiler() -> type:
    from numba.core.codegen import JITCodeLibrary
    from numba.core.compiler import Compiler

    class PartLibrary(JITCodeLibrary):  # type: ignore[misc]
        def _optimize_final_module(self) -> None:
            pass

        def _finalize_specific(self) -> None:
            self._finalized = True
            self._get_module_for_linking()  # takes the copy that callers get
            for function in self._final_module.functions:
                if not function.is_declaration:
                    function.linkage = "available_externally"  # has no machine code
            super()._finalize_specific()

    class PartCompiler(Compiler):  # type: ignore[misc]
        def __init__(self, typing: Any, target: Any, _: None, *others: Any) -> None:
            super().__init__(typing, target, PartLibrary(target.codegen(), "part"), *others)

    return PartCompiler


_TRIED = numba.version_info.short <= _NEWEST_TRIED

KERNEL_OPTIONS: dict[str, Any] = {"no_cfunc_wrapper": True} if _TRIED else {}
PART_OPTIONS: dict[str, Any] = {"pipeline_class": _part_compiler()} if _TRIED else {}
