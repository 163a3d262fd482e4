"""What `exclude` and `include` leave out, and the names that things arrive under."""

import os
import random
import re
from fnmatch import fnmatchcase
from pathlib import Path

import pytest

from udpnc.content.globs import as_in_rsync
from udpnc.content.patterns import matches, parse_pattern_file
from udpnc.content.selection import Selection
from udpnc.content.source import opening
from udpnc.content.source.reading import FileSource
from udpnc.content.source.scan import scan
from udpnc.errors import ContentError, UsageError

FILES = {"build/x", "src/build/y", "src/lib/z.o", "src/t.o", "src/m.py", "a.log", "keep.log"}


def make(top, names):
    for name in names:
        Path(top, name).parent.mkdir(parents=True, exist_ok=True)
        Path(top, name).write_text(name)


@pytest.fixture(autouse=True)
def _project(tmp_path, monkeypatch):
    (tmp_path / "srv").mkdir()
    monkeypatch.chdir(tmp_path / "srv")
    make("proj", FILES)
    os.symlink("proj", "current")


def arriving(found):
    manifest = found.manifest
    numbers = range(len(manifest.entries))
    return {manifest.path(each).decode() for each in numbers if not manifest.is_folder(each)}


def sent(top, *patterns, **choices):
    found = scan([Path(top)], Selection(*patterns, **choices))
    names = {name if found.is_contents else name.partition("/")[2] for name in arriving(found)}
    return names, found.warnings.take_lines()


@pytest.mark.parametrize("choices", [{}, {"contents": True}, {"as_name": "app"}], ids=str)
@pytest.mark.parametrize("top", ["proj", "current", "{}/current", "../srv/proj/"])
@pytest.mark.parametrize(
    "pattern",
    [
        *("/build", "./build", "/build/", "/build/***", "/b*d", "proj/build", "./proj/build/"),
        *("../srv/proj/build", "{}/proj/build", "{}/current/build", "{}/p*/build"),
        "proj/src/../build",
    ],
)
def test_an_anchored_pattern_means_one_path(top, pattern, choices):
    here = os.getcwd()
    assert sent(top.format(here), [pattern.format(here)], **choices) == (FILES - {"build/x"}, [])


@pytest.mark.parametrize(
    ("pattern", "dropped"),
    [
        ("/proj/build", "build/x"),
        ("/proj/*/t.o", "src/t.o"),
        ("/src/*.o", "src/t.o"),
        ("/proj/**.o", "src/t.o src/lib/z.o"),
        ("src/*.o", "src/t.o src/lib/z.o"),
        ("**/build", "build/x src/build/y"),
        ("build/***", "build/x src/build/y"),
        ("src/**/", "src/build/y src/lib/z.o"),
        ("/src/[^a-s].*", "src/t.o"),
        ("[[:lower:]].log", "a.log"),
        (r"a\.log", "a.log"),
    ],
)
@pytest.mark.parametrize("contents", [False, True])
def test_wildcards(pattern, dropped, contents):
    assert sent("proj", [pattern], contents=contents) == (FILES - set(dropped.split()), [])


def test_a_pattern_that_looks_like_the_way_to_the_top_does_not_drop_it(monkeypatch):
    make("proj", ["proj/inner"])
    monkeypatch.chdir("proj")
    assert sent(".", ["./proj", f"/{Path.cwd().parts[1]}/*"])[0] == FILES


def test_a_typed_path_leaves_its_namesakes_alone():
    make(".", ["build/1", "odd[1]/b[2]", "odd[1]/c"])
    paths = [Path("build"), Path("proj"), Path("odd[1]")]
    found = scan(paths, Selection(["./build", "odd[1]/b[2]"]))
    assert arriving(found) == {f"proj/{name}" for name in FILES} | {"odd[1]/c"}


def test_unanchored_patterns_exclude_what_they_did_in_the_first_release():
    chance = random.Random(1)
    paths = {"/".join(chance.choices(["a", "b", "ab", "ba"], k=3)) + "/f" for _ in range(30)}
    make("top", paths)
    for _ in range(150):
        parts = chance.choices(["a", "b", "f", "*", "?", "/", "[!a]", "[ab]"], k=4)
        pattern = chance.choice("abf") + "".join(parts[: chance.randrange(5)]).replace("//", "/")

        def is_dropped(path, is_folder=False, pattern=pattern):
            fits = fnmatchcase(f"/top/{path}", f"*/{pattern.strip('/')}")
            # What a receiver protects is as it was, too.
            assert matches(f"top/{path}", True, [pattern, "other"]) == fits
            if fits and (is_folder or not pattern.endswith("/")):
                return True
            return "/" in path and is_dropped(path.rpartition("/")[0], True)

        assert sent("top", [pattern])[0] == {each for each in paths if not is_dropped(each)}, (
            pattern
        )


def test_many_wildcards_do_not_hang():
    for star in ("*", "**"):
        assert not re.match(as_in_rsync(f"{star}a" * 40 + "b"), "a" * 255)


def test_each_of_many_patterns_is_applied():
    forms = ["n{}", "n{}*", "*n{}", "/n{}", "*{}*"]
    patterns = [forms[number % 5].format(number) for number in range(100, 400, 2)]
    make("many", [f"n{number}" for number in range(100, 400)])
    assert sent("many", patterns) == ({f"n{number}" for number in range(101, 400, 2)}, [])


@pytest.mark.parametrize("contents", [False, True])
@pytest.mark.parametrize(
    ("exclude", "include", "left"),
    [
        ("*", "*/ *.py", "src/m.py"),
        ("*", "*.log", "a.log keep.log"),
        ("*.log src build", "keep.log", "keep.log"),
        ("*", "/src/ /src/*.o", "src/t.o"),
        ("/*", "/build/***", "build/x"),
        ("src/* *.log /build", "src/lib/", "src/lib/z.o"),
    ],
)
def test_include_makes_exceptions(exclude, include, left, contents):
    result = sent("proj", exclude.split(), include.split(), contents=contents)
    assert result == (set(left.split()), [])


def test_in_a_file_the_first_line_that_matches_decides():
    text = "\ufeffold\r\n!\r\n# note\r\n; note\r\n\r\n- lib/ \r\n+ */\r\n+ *.o\r\n*\r\n"
    assert sent("proj", *parse_pattern_file(text)) == ({"src/t.o"}, [])
    assert parse_pattern_file("+ a\n- b\nc") == (("b", "c"), ("a",))


def test_patterns_that_do_nothing_are_named():
    names, lines = sent("proj", ["*.log", "a.*", "nope", "m.py/", "", "\0/x"], ["x", "absent"])
    assert names == FILES - {"a.log", "keep.log"}
    assert [line.partition(": ")[2] for line in lines] == [
        "'absent'",
        r"'nope', 'm.py/', '', '\x00/x'",
    ]
    names, (line,) = sent("proj", [], ["*.py"])
    assert names == FILES
    assert "--include only makes exceptions to --exclude" in line


def test_the_contents_of_several_paths_are_read_from_where_they_are():
    make(".", ["one/1", "one/deep/2", "3", "four/4"])
    os.mkdir("empty")
    found = scan(list(map(Path, ["one", "3", "empty", "four"])), Selection(contents=True))
    assert (found.is_contents, arriving(found)) == (True, {"1", "deep/2", "3", "4"})
    for chunk in found.manifest.chunks(range(4)):
        frame = FileSource(found, compress=False).data_frame(range(chunk.number, chunk.number + 1))
        assert found.path(chunk.entry) in b"".join(frame)
    with pytest.raises(ContentError, match="nothing to send in empty"):
        scan([Path("empty")], Selection(contents=True))


@pytest.mark.parametrize("swapped", ["one", "one/1"])
def test_contents_are_not_read_through_a_later_symlink(swapped):
    make(".", ["one/1", "secret/one/1"])
    source = FileSource(scan([Path("one")], Selection(contents=True)), compress=False)
    os.rename(swapped, "aside")
    os.symlink(Path("secret", swapped).absolute(), swapped)
    with pytest.raises(ContentError, match="was replaced"):
        source.data_frame(range(1))


def test_one_path_arrives_under_another_name():
    assert arriving(scan([Path("proj/a.log")], Selection(as_name="b"))) == {"b"}
    with pytest.raises(UsageError, match="2 paths cannot"):
        scan([Path("proj"), Path("current")], Selection(as_name="b"))
    with pytest.raises(UsageError, match="one of the two"):
        Selection(as_name="b", contents=True)
    for name in ("", ".", "..", "a/b", "a/", "a\0", "é" * 128, "\ud800"):
        with pytest.raises(UsageError, match="nothing can arrive as"):
            Selection(as_name=name)


def test_a_large_folder_is_listed_in_order(monkeypatch):
    monkeypatch.setattr(opening, "_BATCH_NAMES", 4)
    make("many", names := [f"{number}\n" for number in range(12)])
    assert scan([Path("many")], Selection(contents=True)).manifest.top_names == sorted(names)
