from argparse import ArgumentTypeError

import pytest

from udpnc.text.files import names

CLEAN = "# room 4\nlab-1\nlab-2  # by the window\n\nLAB-1\nsalle-é\n"


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32"]
)
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_a_list_reads_the_same_however_it_was_saved(tmp_path, encoding, newline):
    (tmp_path / "list").write_bytes(CLEAN.replace("\n", newline).encode(encoding))
    assert [name.lower() for name in names(f"@{tmp_path}/list")] == ["lab-1", "lab-2", "salle-é"]


def test_separators_and_quotes():
    assert names('a, "b";c\td') == ["a", "b", "c", "d"]


def test_a_legacy_code_page_is_refused_with_its_line(tmp_path):
    (tmp_path / "list").write_bytes(CLEAN.encode("cp1252"))
    with pytest.raises(ArgumentTypeError, match=r"line 6 of .* is not UTF-8"):
        names(f"@{tmp_path}/list")


def test_excels_separator_line_is_not_a_name(tmp_path):
    (tmp_path / "list").write_text("sep=;\r\nlab-1;lab-2\r\n")
    assert names(f"@{tmp_path}/list") == ["lab-1", "lab-2"]


def test_a_stray_zero_byte_does_not_make_a_list_utf_16(tmp_path):
    (tmp_path / "list").write_bytes(b"lab-1\nlab\0-2\n\n\n")
    with pytest.raises(ArgumentTypeError, match=r"'lab\\x00-2' in .* is not a name"):
        names(f"@{tmp_path}/list")
