"""Which format version a file needs. It gets the lowest, so that earlier releases open all that they can."""

from __future__ import annotations

from typing import Any

#: Every file is written in this format version at least.
USUAL_VERSION = 2
#: Files are read in this format version and all earlier ones.
NEWEST_VERSION = 3
#: Version 3 has added these keys to the statement of a problem or a plan, and these parts to a file.
_NEW_KEYS = frozenset(
    {"dropout", "attendance", "outcome", "steps", "scoring", "require", "sample_size", "clusters", "known"}
)
#: It has added these types, too.
_NEW_TYPES = frozenset(
    {"TotalCovariance", "LargestVariance", "NonInferiority", "Equivalence", "HalfWidth", "Normal"}
)
#: A target may stand under these keys.
_TARGET_KEYS = ("target", "of")


def needed_version(data: dict[str, Any]) -> int:
    """That of a file's content. A file that was loaded keeps its own, unless it has gained something."""
    is_new = not _NEW_KEYS.isdisjoint(data) or _has_new_words([data["problem"], data.get("plan")])
    return NEWEST_VERSION if is_new else data["format_version"]


def _has_new_words(value: Any) -> bool:
    if isinstance(value, list):
        return any(_has_new_words(entry) for entry in value if isinstance(entry, list | dict))
    if not isinstance(value, dict):
        return False
    if not _NEW_KEYS.isdisjoint(value) or str(value.get("type")) in _NEW_TYPES:
        return True
    return any(_names_a_time(value.get(key)) for key in _TARGET_KEYS) or _has_new_words(list(value.values()))


def _names_a_time(target: Any) -> bool:
    """Whether a target, or one of several, has a mean at a time or other parentheses."""
    if isinstance(target, list | dict):
        return any(map(_names_a_time, target))
    return isinstance(target, str) and "(" in target
