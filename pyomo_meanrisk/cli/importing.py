"""Import the user's Python module that SOURCE names."""

import importlib
import importlib.util
import os
import sys
from pathlib import Path
from typing import Any

from pyomo_meanrisk._common import InputError, ScenarioError


def import_source(source: str) -> Any:
    """Import a Python file, whose ``.py`` may be left out, or else a dotted module name."""
    path = Path(source).expanduser()
    if path.suffix != ".py" and Path(f"{path}.py").is_file():
        path = Path(f"{path}.py")
    is_file = path.suffix == ".py" and path.is_file()
    is_dotted_name = all(part.isidentifier() for part in source.split("."))
    not_found = InputError(f"{source}: no such SMPS stem, file, folder or Python module.")
    if not is_file and not is_dotted_name:
        raise not_found

    # As with ``python FILE`` and ``python -m NAME``, the module can import its neighbours.
    sys.path.insert(0, str(path.resolve().parent) if is_file else os.getcwd())
    try:
        return _import_file(path) if is_file else importlib.import_module(source)
    except Exception as error:
        if not is_file and _says_module_is_missing(error, source):
            raise not_found from None
        raise ScenarioError(
            f"Importing {source} failed: {type(error).__name__}: {error}"
        ) from error


def _says_module_is_missing(error: Exception, name: str) -> bool:
    """Return whether the named module or its package is missing, and not one that it imports."""
    return isinstance(error, ModuleNotFoundError) and f"{name}.".startswith(f"{error.name}.")


def _import_file(path: Path) -> Any:
    """Run a Python file, and return it as a module that is named after the file."""
    spec = importlib.util.spec_from_file_location(path.stem, path)
    assert spec is not None and spec.loader is not None
    module = importlib.util.module_from_spec(spec)
    sys.modules.setdefault(path.stem, module)
    spec.loader.exec_module(module)
    return module
