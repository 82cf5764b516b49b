"""The gain and phase margins in a disk of factors (Seiler, Packard and Gahinet, 2020).

The disk of size a holds ``f = (1 + (1 - skew) d / 2) / (1 - (1 + skew) d / 2)`` for ``|d| < a``.
So a factor f lies in it if ``2 |f - 1| < a |1 - skew + (1 + skew) f|``.
"""

import numpy as np


def gain_margin(size: float, skew: float) -> float:
    """In decibels: how far the gain may rise or fall."""
    size = min(size, 1e100)
    rising, falling = (1 + skew) * size / 2, (1 - skew) * size / 2
    ratios = [(1 + a) / (1 - b) for a, b in ((falling, rising), (rising, falling)) if b < 1]
    return float(20 * np.log10(min((x for x in ratios if x > 0), default=np.inf)))


def phase_margin(size: float, skew: float) -> float:
    """In degrees; inf if every phase lies in the disk."""
    squared = min(size, 1e100) ** 2
    room = 4 + squared * (1 - skew**2)
    half_sine = squared / room if room > 0 else np.inf
    return float(np.degrees(2 * np.arcsin(half_sine**0.5))) if half_sine < 1 else np.inf


def size_for(gain_db: float, phase_deg: float) -> float:
    """The least disk without skew that holds both margins."""
    return 2 * max(np.tanh(gain_db * np.log(10) / 40), np.tan(np.radians(phase_deg) / 2))
