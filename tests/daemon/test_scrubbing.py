"""A scrub finds rot at a receiver, which is mended, and at a publisher, which is not passed on."""

import os
import time

from support.commands import wait_until
from support.content import copy, needs_local_disk, rot


def test_rot_is_mended_at_a_receiver(daemon, tmp_path):
    needs_local_disk(tmp_path)
    (site := tmp_path / "site").mkdir()
    for name in ("a", "b"):
        (site / name).write_text("right")
        os.utime(site / name, (1, 1))
    mirror = daemon()
    daemon("publish", folder=site, settle=0.1)
    mirror.wait_for_next("Received site")
    mirror.stop()
    rot(tmp_path / "in/site/a")
    mirror = daemon(scrub=1)
    mirror.wait_for("found damage in")
    wait_until(lambda: (tmp_path / "in/site/a").read_text() == "right")


def test_rot_at_a_publisher_is_named_and_withheld(daemon, tmp_path):
    needs_local_disk(tmp_path)
    (site := tmp_path / "site").mkdir()
    for name in ("a", "b"):
        (site / name).write_text("right")
    time.sleep(0.025)
    copy([site], tmp_path / "in")
    rot(site / "b")
    publisher = daemon("publish", folder=site, settle=0.1, scrub="1d")
    publisher.wait_for(f"Not sending {site}/b, which is damaged")
    daemon(checksum=True).wait_for("Received site")
    assert (tmp_path / "in/site/b").read_text() == "right"
