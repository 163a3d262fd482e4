"""Each change makes `new/tree` for the sender, and `oldN/tree` for each kind of receiver."""

import os
import random
import shutil
import subprocess
import sys
import sysconfig
import zipfile
from collections.abc import Callable
from pathlib import Path

MB = 10**6
LIBRARY = Path(sysconfig.get_path("stdlib"))
WHEELS = ("scipy==1.15.2", "scipy==1.15.3")


def _trees(root: Path) -> tuple[Path, Path]:
    for side in ("new", "old0"):
        (root / side).mkdir()
    return root / "new/tree", root / "old0/tree"


def _copy_library(tree: Path) -> None:
    shutil.copytree(LIBRARY, tree, symlinks=True, ignore=shutil.ignore_patterns("site-packages"))


def _write(path: Path, data: bytes, modified_s: int) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(data)
    os.utime(path, (modified_s, modified_s))


def tar(root: Path) -> None:
    """a small file added at the front of a tar of Python's library"""
    _write(root / "added", b"a small file\n" * 50, 1)
    for tree, front in zip(_trees(root), (["-C", root, "added"], []), strict=True):
        tree.mkdir()
        library = ["--exclude=site-packages", "-C", LIBRARY.parent, LIBRARY.name]
        subprocess.run(["tar", "-cf", tree / "library.tar", *front, *library], check=True)
        os.utime(tree / "library.tar", (len(front), len(front)))


def rename(root: Path) -> None:
    """the folder `test` renamed in that library"""
    for tree in _trees(root):
        _copy_library(tree)
    (root / "new/tree/test").rename(root / "new/tree/renamed")


def pages(root: Path) -> None:
    """500 scattered pages of 4 KiB changed in 200 MB"""
    (new, old), chance = _trees(root), random.Random(1)
    data = bytearray(chance.randbytes(200 * MB))
    _write(old / "file", data, 1)
    for page in chance.sample(range(len(data) // 4096), 500):
        data[4096 * page : 4096 * (page + 1)] = chance.randbytes(4096)
    _write(new / "file", data, 2)


def eighths(root: Path) -> None:
    """8 hosts each lack a different eighth of 84 MB"""
    parts = [random.Random(number).randbytes(84 * MB // 64) for number in range(64)]
    for lacked, side in enumerate([*(f"old{each}" for each in range(8)), "new"]):
        for number, data in enumerate(parts):
            if number // 8 != lacked:
                _write(root / side / "tree" / str(number), data, 1)


def unchanged(root: Path) -> None:
    """nothing, in Python's library, which was sent before"""
    for tree in _trees(root):
        _copy_library(tree)


def wheels(root: Path) -> None:
    """SciPy 1.15.2 to 1.15.3, unpacked"""
    for number, (tree, wheel) in enumerate(zip(_trees(root)[::-1], WHEELS, strict=True)):
        folder = root / f"wheel{number}"
        fetch = ["pip", "download", "--quiet", "--no-deps", "--only-binary=:all:", "-d", folder]
        subprocess.run([sys.executable, "-m", *fetch, wheel], check=True, stderr=subprocess.DEVNULL)
        with zipfile.ZipFile(next(folder.iterdir())) as archive:
            archive.extractall(tree)
        for path in tree.rglob("*"):
            os.utime(path, (number, number))


def rewritten(root: Path) -> None:
    """every byte of 200 MB"""
    for seed, tree in enumerate(_trees(root)):
        _write(tree / "file", random.Random(seed).randbytes(200 * MB), seed)


CHANGES: dict[str, Callable[[Path], None]] = {
    each.__name__: each for each in (tar, rename, pages, eighths, wheels, rewritten, unchanged)
}
