"""Prints the page. It needs none of udpnc's dependencies, which a build does not have."""

import sys
from importlib.machinery import ModuleSpec
from unittest.mock import MagicMock


class _StandIns:
    """Imports any other package as a mock. The parser's modules only name what is in them."""

    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        # The standard library itself looks for some that it can do without.
        importer = sys._getframe(1)
        while importer.f_back and "importlib" in importer.f_globals["__name__"]:
            importer = importer.f_back
        is_ours = importer.f_globals["__name__"].startswith("udpnc")
        is_foreign = name.partition(".")[0] not in {*sys.stdlib_module_names, "udpnc"}
        return ModuleSpec(name, self, is_package=True) if is_ours and is_foreign else None

    def create_module(self, spec: ModuleSpec) -> MagicMock:
        return MagicMock(__path__=[], __spec__=spec)

    def exec_module(self, module: object) -> None:
        pass


if __name__ == "__main__":
    sys.meta_path.append(_StandIns())
    from manual.page import render

    sys.stdout.buffer.write(render().encode())
