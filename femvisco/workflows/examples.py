"""``examples``: a copy of the bundled cards, meshes and cases to work in."""

from pathlib import Path

from femvisco.console import echo, warn
from femvisco.display import counted
from femvisco.errors import InputError
from femvisco.files.storage import PathLike, bundled, require_writable, write_file
from femvisco.parallel import collective, on_root

_FOLDERS = ("materials", "meshes", "demos")
_NOT_EXAMPLES = ("__pycache__", "out")  # what running the demos leaves in a checkout


@collective
def examples(folder: PathLike) -> Path:
    """Copy the example cards, meshes and cases into a folder.

    The examples in femvisco's docstrings that read a file run in such a folder.

    Args:
        folder: It gets the subfolders ``materials``, ``meshes`` and ``demos``. It need not exist yet. A file that is
            there already is kept.

    Returns:
        The folder.

    Example:
        >>> import femvisco as fv
        >>> folder = fv.examples("work")  # doctest: +ELLIPSIS
        Copied ... files into ...work
        >>> sorted(path.name for path in folder.iterdir())
        ['demos', 'materials', 'meshes']
    """
    on_root(lambda: _copy(Path(folder)))
    return Path(folder)


def _copy(folder: Path) -> None:
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder}: this is a file. Give a folder, which need not exist yet.")
    sources = {
        folder / name / path.relative_to(bundled(name)): path
        for name in _FOLDERS
        for path in sorted(bundled(name).rglob("*"))
        if path.is_file()
        and not any(part in _NOT_EXAMPLES or part.startswith(".") for part in path.relative_to(bundled(name)).parts)
    }
    missing = [target for target in sources if not target.is_file()]
    for target in missing:
        require_writable(target)
    for target in missing:
        write_file(target, sources[target].read_bytes(), result=True)  # never replaced once the user edits it
    if changed := [str(target) for target, path in sources.items() if target.read_bytes() != path.read_bytes()]:
        warn(f"kept your own {', '.join(changed)}. Delete a file and run this again to get the original.")
    echo(f"Copied {counted(len(missing), 'file')} into {folder.absolute()}")
