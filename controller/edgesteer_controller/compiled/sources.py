"""The source files that a kernel is built from.

A kernel takes in the functions, constants and record types that it uses, so its machine code is out of date once any of
them changes. All of them reach it by imports. So its sources are its own file and whatever that imports from edgesteer,
however indirectly. No list has to be kept up.
"""

import ast
import functools
import hashlib
import time
from collections.abc import Iterator
from importlib.util import find_spec, resolve_name
from pathlib import Path

_OUR_PACKAGES = "edgesteer_"
_STARTED_AT = time.time()


class UnknownSource(Exception):
    """It cannot be told what source the code in memory came from."""


def source_digest(module: str, file: Path) -> str:
    """Changes with the name or the content of `module`, which is in `file`, or of any that it imports."""
    digests: dict[str, bytes] = {}
    pending = [(module, file)]
    while pending:
        module, file = pending.pop()
        if module not in digests:
            digests[module], imported = _read(module, file)
            pending += imported
    return hashlib.sha256(repr(sorted(digests.items())).encode()).hexdigest()[:16]


def package_folder(module: str, file: Path) -> Path:
    """The folder of the top-level package."""
    return file.parents[_package(module, file).count(".")]


@functools.cache
def _read(module: str, file: Path) -> tuple[bytes, list[tuple[str, Path]]]:
    try:
        source = file.read_bytes()
        if _STARTED_AT < file.stat().st_ctime <= time.time():
            raise UnknownSource(f"{file} has changed since this program started")
        tree = ast.parse(source)
    except (OSError, SyntaxError) as error:
        raise UnknownSource(f"the source of {module} cannot be read: {error}") from None
    return hashlib.sha256(source).digest(), list(_imports(tree, _package(module, file)))


def _package(module: str, file: Path) -> str:
    return module if file.name == "__init__.py" else module.rpartition(".")[0]


def _imports(tree: ast.AST, package: str) -> Iterator[tuple[str, Path]]:
    for name, is_module in _imported_names(tree, package):
        if not name.startswith(_OUR_PACKAGES):
            continue
        if file := _file_of(name):
            yield name, file
        elif is_module:
            raise UnknownSource(f"the source of {name} is missing")


def _imported_names(tree: ast.AST, package: str) -> Iterator[tuple[str, bool]]:
    """Each with whether it is surely a module. `import a.b` gives access to `a` too."""
    for node in _statements(tree):
        if isinstance(node, ast.Import):
            for parts in (alias.name.split(".") for alias in node.names):
                yield from ((".".join(parts[:length]), True) for length in range(1, len(parts) + 1))
        elif isinstance(node, ast.ImportFrom):
            origin = resolve_name("." * node.level + (node.module or ""), package)
            yield origin, True
            yield from ((f"{origin}.{alias.name}", False) for alias in node.names)


def _statements(node: ast.AST) -> Iterator[ast.AST]:
    """As `ast.walk`, but it skips expressions, which are most of the tree and hold no import."""
    for child in ast.iter_child_nodes(node):
        if not isinstance(child, ast.expr):
            yield child
            yield from _statements(child)


@functools.cache
def _file_of(module: str) -> Path | None:
    """Found without importing anything."""
    top, *rest = module.split(".")
    spec = find_spec(top)
    if not spec or not spec.origin:
        return None
    place = Path(spec.origin).parent.joinpath(*rest)
    return next(filter(Path.is_file, (place / "__init__.py", place.with_suffix(".py"))), None)
