"""The manual's table of what goes together, from the package's own. Run this file to print it."""

from bayescov.base.requirements import CLASHES, REQUIREMENTS, Trait


def table() -> str:
    """In Markdown: the methods that take every model, the others' cells, and the features that clash."""
    return "\n\n".join([_unrestricted(), _cells(), _clashes()])


def _unrestricted() -> str:
    titles = [each.title for each in REQUIREMENTS.values() if not any(map(each.refusal, Trait))]
    return "These take every model:\n\n" + "\n".join(f"- {title}" for title in titles)


def _cells() -> str:
    methods = [each for each in REQUIREMENTS.values() if each.takes_model and any(map(each.refusal, Trait))]
    traits = [trait for trait in Trait if any(each.refusal(trait) for each in methods)]
    rows = [["", *(trait.value for trait in traits)], ["---"] * (len(traits) + 1)]
    rows += [[each.title, *("**no**" if each.refusal(trait) else "yes" for trait in traits)] for each in methods]
    return "These do not:\n\n" + _markdown(rows)


def _clashes() -> str:
    by_reason: dict[tuple[Trait, str], list[str]] = {}
    for (first, second), reason in CLASHES.items():
        by_reason.setdefault((first, reason), []).append(second.value)
    rows = [["this", "does not go with", "because"], ["---"] * 3]
    rows += [[first.value.capitalize(), ", ".join(others), reason] for (first, reason), others in by_reason.items()]
    return "## Features that do not combine\n\n" + _markdown(rows)


def _markdown(rows: list[list[str]]) -> str:
    return "\n".join("| " + " | ".join(cell.replace("|", "&#124;") for cell in row) + " |" for row in rows)


if __name__ == "__main__":
    print(table())
