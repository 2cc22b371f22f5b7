"""From the plain records of the folders below to the public classes.

Each public class is a subclass of its record that adds only methods. So the code below takes a public object
as it is, and never has to import its class.
"""

from __future__ import annotations

from typing import TypeVar

_Public = TypeVar("_Public")


def promoted(public_class: type[_Public], record: object, **changes: object) -> _Public:
    """An object of the public class with the record's fields, some perhaps changed.

    No constructor runs, since the fields have been checked, and a problem is to keep the arrays it has built.
    """
    public = object.__new__(public_class)
    vars(public).update(vars(record), **changes)
    return public
