"""Importing once for many ranks, which would else each ask a shared file system for hundreds of modules."""

import marshal
import sys
from dataclasses import dataclass
from importlib import import_module
from importlib.machinery import ExtensionFileLoader, ModuleSpec, SourceFileLoader
from importlib.util import spec_from_file_location
from types import CodeType

from mpibloch.parallel.team import Team

MANY_RANKS = 32  # fewer import sooner side by side than after rank 0


@dataclass(frozen=True)
class _Module:
    path: str
    folders: list[str] | None  # of a package
    code: bytes | None  # none of a compiled extension, which the system must load


class _Loader(SourceFileLoader):
    def __init__(self, name: str, path: str, code: bytes) -> None:
        super().__init__(name, path)
        self._code = code

    def get_code(self, fullname: str) -> CodeType:
        code: CodeType = marshal.loads(self._code)
        return code


class _Finder:
    def __init__(self, modules: dict[str, _Module]) -> None:
        self._modules = modules

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        if (found := self._modules.get(name)) is None:
            return None
        loader = (
            _Loader(name, found.path, found.code) if found.code else ExtensionFileLoader(name, found.path)
        )
        return spec_from_file_location(
            name, found.path, loader=loader, submodule_search_locations=found.folders
        )


def import_together(team: Team, name: str) -> None:
    """Rank 0 imports the module, and hands the others the code of all that it needed."""
    if team.size < MANY_RANKS:
        return
    installation, modules = team.from_first(lambda: (_installation(), _record(name)))
    finder = _Finder(modules if installation == _installation() else {})
    sys.meta_path.insert(0, finder)
    try:
        team.together(lambda: import_module(name))
    finally:
        sys.meta_path.remove(finder)


def _installation() -> tuple[str, list[str]]:
    return sys.version, list(sys.path)


def _record(name: str) -> dict[str, _Module]:
    before = set(sys.modules)
    import_module(name)
    modules = {}
    for key in sys.modules.keys() - before:
        spec = getattr(sys.modules[key], "__spec__", None)
        if spec and spec.name == key and type(spec.loader) in (SourceFileLoader, ExtensionFileLoader):
            code = spec.loader.get_code(key)
            modules[key] = _Module(spec.origin, spec.submodule_search_locations, code and marshal.dumps(code))
    return modules
