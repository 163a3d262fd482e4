"""The examples in docs/api.md, each in a process of its own after the first."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

import udpnc

PAGE = (Path(__file__).parents[3] / "docs/api.md").read_text()
PUSH_PAGE = (Path(__file__).parents[3] / "docs/push.md").read_text()
PREAMBLE, *EXAMPLES = re.findall(r"```python\n(.*?)```", PAGE, re.S)


@pytest.mark.parametrize("example", EXAMPLES, ids=range(len(EXAMPLES)))
def test_example(example, network, tmp_path):
    apart = PREAMBLE.replace("ttl=0", f"ttl=0, group={network.group!r}, port={network.port}")
    command = [sys.executable, "-X", "dev", "-c", apart + example]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=90)
    assert done.returncode == 0, done.stderr
    assert not re.search("Warning|never retrieved|destroyed", done.stderr)


def test_every_public_name_exists_and_is_documented():
    for name in udpnc.__all__:
        assert getattr(udpnc, name).__name__ == name
        assert re.search(rf"\b{name}\b", PAGE) or f"udpnc.{name}(" in PUSH_PAGE
