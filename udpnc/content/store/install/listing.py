"""Reads off a plan what it will add, change and delete."""

from contextlib import suppress

import numpy as np

from udpnc.content.format.changes import Change, ChangeList
from udpnc.content.format.entries import NO_PARENT, PERMISSION_BITS, EntryKind
from udpnc.content.store.disk.tree import Tree
from udpnc.content.store.install.deletion import Deleter
from udpnc.content.store.install.plan import Action, Plan
from udpnc.content.store.rules import Rules
from udpnc.content.warnings import Warnings


def list_changes(tree: Tree, plan: Plan, rules: Rules, new_bytes: int) -> ChangeList:
    manifest, actions = tree.manifest, np.frombuffer(plan.actions, np.uint8)
    by_entry = ((actions != Action.SKIP) & (actions != Action.LEAVE)) * np.uint8(Change.CHANGED)
    by_entry[actions == Action.CREATE] = Change.ADDED
    for number in np.flatnonzero(
        (manifest.kinds == EntryKind.FOLDER) & (actions == Action.KEEP)
    ).data:
        with suppress(OSError):
            mode, old = rules.mode_of(manifest.entries[number]), tree.status(number)
            by_entry[number] *= not old or old.st_mode & PERMISSION_BITS != mode
    by_entry[list(plan.spellings)] = Change.CHANGED
    changes = ChangeList(manifest, by_entry.tobytes(), new_bytes)
    if rules.delete:
        # What cannot be deleted is warned of when that is tried.
        deleter = Deleter(tree, plan, rules, Warnings(), changes.note_deletion)
        for number in (*[NO_PARENT] * rules.deletes_at_top, *deleter.extras.folders):
            deleter.delete_extras(number)
        for number in np.flatnonzero(actions == Action.REPLACE_FOLDER).data:
            with suppress(OSError):
                deleter.remover.remove(
                    tree.name(number), tree.folder_of(number), manifest.path(number)
                )
    return changes
