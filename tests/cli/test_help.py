import re
import shlex
import shutil
import subprocess
from pathlib import Path

import pytest

from udpnc.cli.parser import COMMANDS, build_parser


@pytest.mark.parametrize("name", COMMANDS)
def test_help_ends_with_an_example_that_parses(name):
    parser, commands = build_parser([name])
    last_line = commands[list(COMMANDS).index(name)].format_help().splitlines()[-1]
    assert last_line.startswith("example: ")
    words = shlex.split(last_line.partition("udpnc ")[2].removesuffix(')"'))
    assert parser.parse_args(words).run.__module__ == f"udpnc.cli.{name}"


@pytest.fixture
def script(udpnc):
    def script(shell):
        command = udpnc("completion", shell)
        assert command.finish() == 0
        return command.stdout

    return script


@pytest.mark.parametrize(
    ("line", "offered"),
    [
        ("udpnc pr", ["probe"]),
        ("udpnc send --rece", ["--receivers"]),
        ("udpnc send x --slow d", ["drop"]),
        ("udpnc send some", ["something"]),
        ("udpnc daemon --config some", ["something"]),
    ],
)
def test_bash_completes(script, tmp_path, line, offered):
    (tmp_path / "something").touch()
    ask = f"""
        COMP_LINE='{line}' COMP_POINT={len(line)} COMP_WORDS=({line}) COMP_CWORD={line.count(" ")}
        $(complete -p udpnc | sed 's/.*-F \\([^ ]*\\).*/\\1/'); echo "${{COMPREPLY[@]}}"
    """
    output = subprocess.check_output(["bash", "-c", script("bash") + ask], cwd=tmp_path, text=True)
    assert output.split() == offered


@pytest.mark.skipif(not shutil.which("zsh"), reason="needs zsh")
def test_zsh_takes_its_script(script):
    # It registers at the next prompt.
    loading = """
        autoload -U compinit; compinit -uD; eval "$1"
        for hook in $precmd_functions; do $hook; done; echo $_comps[udpnc]
    """
    done = subprocess.run(["zsh", "-fc", loading, "zsh", script("zsh")], capture_output=True)
    assert (done.stderr, b"udpnc" in done.stdout) == (b"", True)


def test_help_and_usage_have_none_of_the_theorys_words():
    usage = (Path(__file__).parents[2] / "docs/usage.md").read_text()
    for text in [usage, *(command.format_help() for command in build_parser(COMMANDS)[1])]:
        assert not re.findall(r"(?i)\b(slots?|pool(?:s|ed)?|the\s+paper)\b", text)
