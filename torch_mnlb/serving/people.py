"""Who a visit is by, and which group of a test they are in."""

import hashlib
import secrets
from typing import NamedTuple

from torch_mnlb.data.columns.records import is_anonymous
from torch_mnlb.data.tables.cells import canonical_text, text_of
from torch_mnlb.serving.cells import plain_cell

_LONGEST_NAME = 500


class Person(NamedTuple):
    """A `visitor` is a cookie or a device. Either may be unknown."""

    user: str | None
    visitor: str | None

    @property
    def name(self) -> str | None:
        """Under which the agent keeps their tastes. Visitor 17 is not user 17."""
        return self.user or (self.visitor and f"visitor {self.visitor}")

    @property
    def unit(self) -> str | None:
        """What a test assigns to a group, and counts as one."""
        return (name := self.visitor or self.user) and unit_of(name)

    def is_in_control(self, share: float, salt: str) -> bool:
        if (name := self.visitor or self.user) is None:
            return secrets.randbits(64) < share * 2**64
        hashed = hashlib.blake2b(
            name.encode(), digest_size=8, person=b"control", salt=salt.encode()
        )
        return int.from_bytes(hashed.digest()) < share * 2**64


def unit_of(name: str) -> str:
    """Totals outlive their offers, so they go by a hash of the name."""
    return hashlib.blake2b(name.encode(), digest_size=12).hexdigest()


def name_of(given: object, role: str = "user") -> str | None:
    cell = plain_cell(given)
    if isinstance(cell, bool | list | dict) or (isinstance(cell, float) and abs(cell) >= 2**53):
        raise TypeError(f"{role} must be text or a whole number, got {given!r:.60}")
    name = canonical_text(text_of(cell))
    if len(name) > _LONGEST_NAME or "\0" in name or name != name.encode(errors="replace").decode():
        raise ValueError(
            f"{role} must be text of at most {_LONGEST_NAME} letters, got {given!r:.60}"
        )
    return None if is_anonymous(name) else name
