"""ffmpeg's MPEG-TS through `send - --live` at 5% loss, to three receivers and a latecomer.

It needs root and ffmpeg. Those that were there must decode every frame with no error, and the
latecomer every frame from the first key frame that it got.
"""

import argparse
import subprocess
import sys
import time
from pathlib import Path

from lab import Host, Lan

UDPNC = [sys.executable, "-m", "udpnc"]
SECONDS, FRAMES_PER_S, KEY_FRAME_GAP, TS_BYTES = 6, 25, 25, 188
ENCODE = (
    f"ffmpeg -v error -re -f lavfi -i testsrc2=size=640x360:rate={FRAMES_PER_S} -t {SECONDS} "
    f"-c:v libx264 -preset ultrafast -tune zerolatency -g {KEY_FRAME_GAP} -b:v 3M -f mpegts -"
)
DECODE = "ffmpeg -v error -threads 1 -f mpegts -i - -f framemd5 -"
LIMIT_S = 60


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--loss", type=float, default=0.05)


def play(host: Host, scratch: Path) -> subprocess.Popen[str]:
    script = f'"$@" receive -q - | tee {host.name}.ts | {DECODE} > {host.name}.md5'
    command = ["bash", "-o", "pipefail", "-c", script, "-", *UDPNC]
    return host.popen(command, cwd=scratch, stderr=subprocess.PIPE, text=True)


def frames(listing: str) -> list[str]:
    return [line.split()[-1] for line in listing.splitlines() if not line.startswith("#")]


def expect(holds: object, claim: str) -> None:
    print("ok    " if holds else "FAILED", claim, flush=True)
    if not holds:
        raise SystemExit(1)


def run(options: argparse.Namespace) -> int:
    with Lan(4, loss=options.loss, rate_mbit=100) as lan:
        *early, late = lan.receivers
        scratch, sent = lan.scratch, lan.scratch / "sent.ts"
        players = {host: play(host, scratch) for host in early}
        script = f'{ENCODE} | tee {sent} | "$@" send - --live --record {TS_BYTES} --receivers 3'
        sender = lan.sender.popen(["bash", "-o", "pipefail", "-c", script, "-", *UDPNC])
        deadline_s, first = time.monotonic() + LIMIT_S, scratch / "r1.ts"
        while time.monotonic() < deadline_s and not (first.exists() and first.stat().st_size > 3e5):
            time.sleep(0.05)
        players[late] = play(late, scratch)
        errors = {host: each.communicate(timeout=LIMIT_S)[1] for host, each in players.items()}
        expect(not any(x.wait(LIMIT_S) for x in (sender, *players.values())), "all exit with 0")
        with sent.open("rb") as source:
            wanted = frames(subprocess.check_output(DECODE.split(), stdin=source, text=True))
        got = {host: frames((scratch / f"{host.name}.md5").read_text()) for host in players}
        for host in early:
            is_right = got[host] == wanted and not errors[host]
            expect(is_right, f"{host.name} decodes all {len(wanted)} frames, with no error")
        whole, tail = sent.read_bytes(), (scratch / f"{late.name}.ts").read_bytes()
        start = len(whole) - len(tail)
        is_tail = whole.endswith(tail) and start and not start % TS_BYTES
        expect(is_tail, f"the latecomer has every byte from TS packet {start // TS_BYTES}")
        number, at = next((number, at) for number, at in key_frames(sent) if at >= start)
        plays = got[late][-len(wanted[number:]) :] == wanted[number:]
        expect(plays, f"it plays all from frame {number}, the next key frame, at byte {at}")
    return 0


def key_frames(path: Path) -> list[tuple[int, int]]:
    """The number of each, and where it starts."""
    command = ["ffprobe", "-v", "error", "-show_entries", "packet=pos,flags", "-of", "csv=p=0"]
    packets = [
        line.split(",") for line in subprocess.check_output([*command, path], text=True).split()
    ]
    return [(number, int(each[0])) for number, each in enumerate(packets) if "K" in each[1]]
