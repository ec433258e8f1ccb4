"""Pieces of sentences that several findings share."""

import math
from collections.abc import Iterable, Sequence


def listed(parts: Sequence[str]) -> str:
    """'a, b and c'."""
    return ' and '.join([', '.join(parts[:-1]), parts[-1]]) if len(parts) > 1 else ''.join(parts)


def mm_and_deg(size: Iterable[float]) -> str:
    """Metres and radians as '1.2 mm and 0.34 deg'."""
    metres, radians = size
    return f'{1e3 * metres:.1f} mm and {math.degrees(radians):.2f} deg'
