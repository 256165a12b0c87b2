"""Which values are bulk data."""

from dataclasses import dataclass

from gateway import limits
from gateway.dicom import tags, vr

PALETTES = frozenset({*range(0x00281201, 0x00281205), *range(0x00281221, 0x00281225)})


@dataclass(frozen=True, slots=True)
class BulkRules:
    """The settings that decide which values metadata refers to, instead of holding them.

    `threshold` applies to binary values and `value_threshold` to all others, both in bytes.
    `always` and `never` hold the tags that are exceptions.
    """

    threshold: int = limits.KIB
    value_threshold: int = 64 * limits.KIB
    always: frozenset[int] = frozenset()
    never: frozenset[int] = PALETTES

    def is_bulk(self, tag: int, representation: str, length: int) -> bool:
        if not length or representation not in vr.MAY_BE_BULK:
            return False
        if tag in tags.PIXELS or tag in self.always or length > limits.INLINE_VALUE_BYTES:
            return True
        threshold = self.threshold if representation in vr.BINARY else self.value_threshold
        return length > threshold and tag not in self.never

    @property
    def shortest(self) -> int:
        """The length up to which no value but pixels is bulk data."""
        return 0 if self.always else min(self.threshold, self.value_threshold)

    def __str__(self) -> str:
        """Return text that is equal for equal rules, for use in ETags and cache keys."""
        return f"{self.threshold} {self.value_threshold} {sorted(self.always)} {sorted(self.never)}"
