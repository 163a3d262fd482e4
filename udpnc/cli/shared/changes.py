"""Lists what a transfer adds, changes and deletes."""

from udpnc.text.wording import counted, format_size, natural_order, printable, wrapped
from udpnc.transfer.results import Changes, SendResult


def change_lines(changes: Changes | None, indent: str = "") -> list[str]:
    """A path is never wrapped, so that each line is one change."""
    if not changes:
        return []
    kinds = ("added", changes.added), ("changed", changes.changed), ("deleted", changes.deleted)
    lines = [f"{indent}{word:8}{printable(path)}" for word, paths in kinds for path in paths]
    if changes.unlisted_deletions:
        lines.append(f"{indent}and {counted(changes.unlisted_deletions, 'more deletion')}")
    return lines


def changes_by_host(result: SendResult) -> list[str]:
    """Hosts with the same changes share one list."""
    groups: list[tuple[Changes | None, list[str]]] = []
    for each in sorted(result.receivers, key=lambda each: natural_order(each.name)):
        if each.status == "ok":
            group = next((group for group in groups if group[0] == each.changes), None)
            if not group:
                groups.append(group := (each.changes, []))
            group[1].append(each.name)
    lines = []
    for changes, names in groups:
        lines += wrapped(f"{', '.join(names)}: {_summary(changes, result.dry_run)}")
        lines += change_lines(changes, "  ")
    return lines


def _summary(changes: Changes | None, is_dry_run: bool) -> str:
    if not changes:
        return "no list of changes, which release 1.0.0 does not give"
    counts = (
        len(changes.added),
        len(changes.changed),
        len(changes.deleted) + changes.unlisted_deletions,
    )
    if not any(counts):
        return "nothing would change" if is_dry_run else "nothing changed"
    wording = "would add {:,}, change {:,} and delete {:,}; at most {} to send"
    if not is_dry_run:
        wording = "added {:,}, changed {:,} and deleted {:,}; {} was new"
    return wording.format(*counts, format_size(changes.new_bytes))
