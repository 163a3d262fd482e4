"""Configures and starts daemons."""

import json
import os

from support.commands import Command


def toml(**sections):
    """The section `top` is the keys before the first."""
    lines = []
    for name, settings in sections.items():
        lines += [f"[{name}]"] * (name != "top")
        lines += [f"{key} = {json.dumps(value, default=str)}" for key, value in settings.items()]
    return "\n".join(lines) + "\n"


class Daemon(Command):
    def __init__(self, path, network, role, settings, top=None, sections=None, **options):
        self.path, self._role, self.settings = path, role, settings
        self.top = top or {"insecure": True}
        where = {"interface": "lo", "ttl": 0, "group": network.group, "port": network.port}
        self.sections = {"network": where} | (sections or {})
        self.write()
        state = {"XDG_STATE_HOME": str(path.parent / "state")}
        options["env"] = options.get("env", os.environ) | state
        super().__init__("daemon", "--config", path, **options)
        self.wait_for("Waiting for a sender" if role == "receive" else "Watching")

    def write(self):
        self.path.write_text(toml(top=self.top, **{self._role: self.settings}, **self.sections))

    def wait_for_next(self, text):
        """Only what was logged after the last call counts."""
        self.wait_for(text)
        self.stderr = self.stderr.partition(text)[2]
        return self

    def stop(self):
        self.process.terminate()
        assert self.finish() == 0
