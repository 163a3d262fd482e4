"""Hatchling's hook, which puts the page where pip and pipx install man pages."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface


class ManPageHook(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        self._scratch = tempfile.TemporaryDirectory()
        # An editable install would keep a page that goes out of date.
        if version == "editable":
            return
        page = Path(self._scratch.name, "udpnc.1")
        environment = os.environ | {"PYTHONPATH": f"{self.root}:{self.root}/tools"}
        # Without site-packages, the page is the same whatever is installed.
        command = [sys.executable, "-S", "-B", "-m", "manual"]
        made = subprocess.run(command, env=environment, cwd=self.root, stdout=subprocess.PIPE)
        if made.returncode:
            self.app.display_warning("udpnc is built without its man page; the cause is above")
            return
        page.write_bytes(made.stdout)
        build_data["shared_data"][str(page)] = "share/man/man1/udpnc.1"

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        self._scratch.cleanup()
