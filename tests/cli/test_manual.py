"""The man page, as a build makes it."""

import shutil
import subprocess
import sys
import zipfile
from argparse import SUPPRESS
from pathlib import Path

import pytest

from manual.page import render
from udpnc.cli.parser import COMMANDS, build_parser

ROOT = Path(__file__).parents[2]


def test_a_wheel_has_the_page_that_the_real_parser_gives(tmp_path):
    build = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path]
    subprocess.run(build, cwd=ROOT, check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        (name,) = (each for each in wheel.namelist() if ".data/" in each)
        assert name.endswith(".data/data/share/man/man1/udpnc.1")
        assert wheel.read(name).decode() == render()


@pytest.mark.skipif(not shutil.which("man"), reason="needs man")
def test_it_has_every_flag_and_draws_no_warning():
    environment = {"MANWIDTH": "80", "LC_ALL": "C.UTF-8", "PATH": "/usr/bin:/bin"}
    command = ["man", "--warnings=w", "-l", "-"]
    shown = subprocess.run(command, input=render(), env=environment, capture_output=True, text=True)
    assert (shown.returncode, shown.stderr) == (0, "")
    assert max(map(len, shown.stdout.splitlines())) <= 80
    for parser in build_parser(COMMANDS)[1]:
        assert f"\n{parser.prog.upper()}\n" in shown.stdout
        actions = parser._option_string_actions.items()
        assert all(flag in shown.stdout for flag, each in actions if each.help != SUPPRESS)
