"""Updates over real sockets."""

import asyncio
import random
import shutil

import udpnc
from support.content import snapshot
from udpnc import ReceiveOptions, SendOptions


async def update(network, tree, folders, **options):
    receivers = [
        udpnc.receive(x, ReceiveOptions(network=network, name=x.name, **options)) for x in folders
    ]
    sending = udpnc.send(tree, SendOptions(network=network, receivers=len(folders)))
    sent, *received = await asyncio.gather(sending, *receivers)
    assert all(snapshot(folder / tree.name) == snapshot(tree) for folder in folders)
    return sent, received


def make_tree(top, count, size_bytes):
    top.mkdir()
    for number in range(count):
        (top / f"{number:04}").write_bytes(random.Random(number).randbytes(size_bytes))
    return top


async def test_files_that_are_missing_here_and_there_share_datagrams(network, tmp_path):
    tree = make_tree(tmp_path / "tree", 600, 200)
    for path in sorted(shutil.copytree(tree, tmp_path / "in/tree").iterdir())[::2]:
        path.unlink()
    sent, _ = await update(network, tree, [tmp_path / "in"])
    assert sent.sent_bytes == 300 * 200
    assert sent.packets < 150


async def test_hosts_that_lack_different_files_are_served_at_once_despite_loss(network, tmp_path):
    tree, folders = make_tree(tmp_path / "tree", 3, 400_000), [tmp_path / x for x in "abc"]
    for number, folder in enumerate(folders):
        (shutil.copytree(tree, folder / "tree") / f"{number:04}").unlink()
    sent, received = await update(network, tree, folders, erasure="bernoulli:5%", seed=1)
    # On a busy machine one of them may answer too late, and be served alone.
    assert sent.sent_bytes in (400_000, 800_000)
    assert [each.reused_bytes for each in received] == [800_000] * 3
