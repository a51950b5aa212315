"""The source files behind a run: ours, and those of a user's own agent or env."""

import ast
import hashlib
import importlib.util
import sysconfig
from collections.abc import Iterator, Sequence
from functools import cache
from importlib import metadata
from pathlib import Path

from agents.env_spec import import_user_module

OUR_PACKAGES = ("tddp_gym", "agents", "tddp_scripts")


@cache
def build() -> str:
    """The version of tddp-gym and a digest of its source, since two checkouts can share a version number."""
    digest = hashlib.sha256()
    for name in OUR_PACKAGES:
        folder = Path(importlib.import_module(name).__path__[0])
        for path in sorted(folder.rglob("*.py"), key=lambda path: path.parts):
            digest.update(path.read_bytes().replace(b"\r\n", b"\n"))
    return f"{metadata.version('tddp-gym')} (source {digest.hexdigest()[:8]})"


def import_root(name: str) -> Path | None:
    """The folder on the import path that holds the top-level package of module `name`. Nothing is imported."""
    try:
        spec = importlib.util.find_spec(name.partition(".")[0])
    except (ImportError, ValueError):
        return None
    if spec is None or not (spec.submodule_search_locations or spec.has_location):
        return None
    return Path(next(iter(spec.submodule_search_locations or [str(spec.origin)]))).parent


def _is_installed(root: Path) -> bool:
    in_library = root.resolve().is_relative_to(Path(sysconfig.get_path("stdlib")).resolve())
    return in_library or root.name in ("site-packages", "dist-packages")


def _imported_names(path: Path, package: str) -> Iterator[str]:
    """Whatever the file may import, in functions too. Some of the names are not modules."""
    try:
        tree = ast.parse(path.read_bytes())
    except (SyntaxError, ValueError):
        return
    for node in ast.walk(tree):
        match node:
            case ast.Import(names=aliases):
                yield from (alias.name for alias in aliases)
            case ast.ImportFrom(module=module, names=aliases, level=level):
                parents = package.rsplit(".", level - 1)[:1] if level else []
                yield from (".".join(filter(None, [*parents, module, alias.name])) for alias in aliases)
            case ast.Call(
                func=ast.Attribute(attr="import_module") | ast.Name(id="import_module" | "__import__"),
                args=[ast.Constant(value=str(name)), *_],
            ):
                yield package + name if name.startswith(".") else name


def _files_run_by(name: str, root: Path) -> Iterator[tuple[Path, str]]:
    """Each file that importing `name` runs, with the package that its relative imports start from."""
    parts = name.split(".")
    for depth in range(1, len(parts) + 1):
        folder = root.joinpath(*parts[:depth])
        if (path := folder / "__init__.py").is_file():
            yield path, ".".join(parts[:depth])
        elif (path := folder.parent / f"{folder.name}.py").is_file():
            yield path, ".".join(parts[: depth - 1])


def sibling_files(modules: Sequence[str]) -> dict[Path, Path]:
    """The files of `modules`, and those that they import from beside them or from the working directory.

    Each maps to its import root. Installed packages are not followed.
    """
    for name in modules:
        import_user_module(name)
    roots = {root.resolve() for root in [Path.cwd(), *map(import_root, modules)] if root and not _is_installed(root)}
    found: dict[Path, Path] = {}
    names = list(modules)
    for name in names:
        root = None if name.partition(".")[0] in OUR_PACKAGES else import_root(name)
        if root is not None and root.resolve() in roots:
            for path, package in _files_run_by(name, root):
                if path not in found:
                    found[path] = root
                    names += _imported_names(path, package)
    return found


def user_modules(*names: str) -> list[str]:
    """The modules of those `names` that read module:Class or module:id."""
    return [name.partition(":")[0] for name in names if ":" in name]


def user_files(modules: Sequence[str]) -> list[Path]:
    """The file of each module, then the siblings that they import, in an order that is the same on any machine."""
    named = [Path(file) for name in modules if (file := getattr(import_user_module(name), "__file__", None))]
    return named + [path for path in sibling_files(modules) if path not in named]
