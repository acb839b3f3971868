"""Optional dependencies."""

import importlib
from types import ModuleType


def require(module: str, extra: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        advice = f"install the extra, in a torch-mnlb checkout: pip install '.[{extra}]'"
        raise ImportError(f"{module} is missing; {advice}") from error
