"""The manual's table of what goes together, from the package's own. Run this file to print it."""

from bayescov.base.requirements import CLASHES, REQUIREMENTS, Trait


def table() -> str:
    """In Markdown: the cells, and then the reason for each refusal."""
    rows = {each.title: {trait: each.refusal(trait) for trait in Trait} for each in REQUIREMENTS.values()}
    both_ways = CLASHES | {pair[::-1]: reason for pair, reason in CLASHES.items()}
    for first in dict.fromkeys(first for first, _ in CLASHES):
        rows[f"With {first.value}"] = {trait: both_ways.get((first, trait)) for trait in Trait}
    lines = [f"| | {' | '.join(trait.value for trait in Trait)} |", "| --- " * (len(Trait) + 1) + "|"]
    reasons = []
    for title, cells in rows.items():
        if title not in [each.title for each in REQUIREMENTS.values() if not each.takes_model]:
            lines.append(f"| {title} | {' | '.join('yes' if why is None else 'no' for why in cells.values())} |")
        by_reason: dict[str, list[str]] = {}
        for trait, reason in cells.items():
            if reason is not None:
                by_reason.setdefault(reason, []).append(trait.value)
        reasons += [f"| {title} | {', '.join(names)} | {reason} |" for reason, names in by_reason.items()]
    return "\n".join([*lines, "", "| this | does not take | because |", "| --- | --- | --- |", *reasons])


if __name__ == "__main__":
    print(table())
