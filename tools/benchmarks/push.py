"""`udpnc push` beside parallel rsync over ssh, and sbcast, from each command's start to its exit.

It needs root, openssh-server and rsync; and slurm-wlm and munge for those that use Slurm. Every
copy is compared with the source afterwards.
"""

import argparse
import compileall
import filecmp
import os
import shlex
import shutil
import statistics
from pathlib import Path

from lab import Lan, slurm
from lab.logins import Logins, make_private_folder

WAYS = {
    "push": "udpnc push, over ssh",
    "rsync": "rsync over ssh, to all at once",
    "push-slurm": "udpnc push, under Slurm",
    "sbcast": "sbcast",
}
IN_SLURM = ("push-slurm", "sbcast")
LIMIT_S = 900


def script_for(way: str, lan: Lan, rsh: str, source: Path, dest: Path) -> str:
    names = [host.name for host in lan.receivers]
    push = ["udpnc", "push", "--quiet", source, "--dest", dest]
    rsync = ["xargs", "-P0", "-I{}", "rsync", "-a", "-e", rsh, source, f"{{}}:{dest}/"]
    words = {
        "push": [*push, "--hosts", ",".join(names), "--rsh", rsh],
        "rsync": rsync,
        "push-slurm": push,
        # Its default of 10 s is too short for a block to reach every node at this rate.
        "sbcast": ["sbcast", f"--timeout={LIMIT_S}", source, dest / source.name],
    }[way]
    return f"printf '%s\\n' {' '.join(names)} | " * (way == "rsync") + shlex.join(map(str, words))


def measure(way: str, lan: Lan, rsh: str, cluster: slurm.Slurm | None, dest: Path) -> float:
    source, copies = lan.scratch / "data", [lan.scratch / x.name / dest.name for x in lan.receivers]
    for folder in copies:
        folder.mkdir()
    # Timed within the allocation, which neither program has to make.
    timed = ["sh", "-ec", f"date +%s.%N; {script_for(way, lan, rsh, source, dest)}; date +%s.%N"]
    if cluster and way in IN_SLURM:
        done = cluster.run([*cluster.allocation(), *timed], timeout=LIMIT_S)
    else:
        done = lan.sender.run(timed, timeout=LIMIT_S)
    for folder in copies:
        if not filecmp.cmp(source, folder / source.name, shallow=False):
            raise SystemExit(f"{way} left a wrong copy in {folder}")
        shutil.rmtree(folder)
    start, end = map(float, done.stdout.split())
    return end - start


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "ways", nargs="*", metavar="WAY", help=f"of {', '.join(WAYS)} (default: all)"
    )
    parser.add_argument("--hosts", type=int, default=16)
    parser.add_argument("--megabytes", type=int, default=50)
    parser.add_argument("--rate-mbit", type=float, default=100, help="of the sender's link")
    parser.add_argument("--repeats", type=int, default=3, help="of udpnc; the others run once")


def run(options: argparse.Namespace) -> int:
    ways = options.ways or [x for x in WAYS if x not in IN_SLURM or slurm.is_installed()]
    # As an installation does.
    compileall.compile_dir(Path(__file__).parents[2] / "udpnc", quiet=2)
    with Lan(options.hosts, rate_mbit=options.rate_mbit) as lan:
        (lan.scratch / "data").write_bytes(os.urandom(options.megabytes * 10**6))
        dest, logins = make_private_folder(lan) / "in", Logins(lan)
        logins.start(lan.receivers)
        cluster = slurm.Slurm(lan) if set(ways) & set(IN_SLURM) else None
        for way in ways:
            before, repeats = lan.sender.transmitted(), options.repeats if "push" in way else 1
            times_s = [measure(way, lan, logins.rsh, cluster, dest) for _ in range(repeats)]
            sent_mb = (lan.sender.transmitted() - before).bytes / repeats / 1e6
            print(
                f"{WAYS[way]:32} {statistics.median(times_s):6.2f} s "
                f"({min(times_s):.2f} to {max(times_s):.2f}), {sent_mb:.0f} MB sent",
                flush=True,
            )
    return 0
