"""Exact points on a whole curve, from Fresnel's integrals and not from the package's quadrature."""

import numpy as np
from scipy.special import fresnel


def whole_curve(chainage, radius, lengths):
    """Positions and unit tangents, as complex numbers, of a curve that starts eastwards from 0.

    `lengths` are those of the first straight, the entry clothoid, the arc and the exit clothoid.
    A positive radius turns left.
    """
    straight, entry, arc, leaving = lengths
    size = abs(radius)

    def clothoid(s, length):
        if not length:
            return 0j * s
        unit = np.sqrt(np.pi * size * length)
        sine, cosine = fresnel(s / unit)
        return unit * (cosine + 1j * sine)

    ts, sc, cs, st = np.cumsum(lengths)
    s = np.asarray(chainage, float)
    a, b, c = (s - ts).clip(0, entry), (s - sc).clip(0, arc), (s - cs).clip(0, leaving)
    at_sc, at_st = np.exp(1j * np.array([entry / 2, entry / 2 + arc + leaving / 2]) / size)
    position = np.minimum(s, straight) + clothoid(a, entry)
    position = position + at_sc * size * (np.exp(1j * b / size) - 1) / 1j
    position += at_st * np.conj(clothoid(leaving, leaving) - clothoid(leaving - c, leaving))
    position += at_st * (s - st).clip(0)
    turned = a**2 / (2 * entry or 1) + b + c - c**2 / (2 * leaving or 1)
    tangent = np.exp(1j * turned / size)
    return (position, tangent) if radius > 0 else (position.conj(), tangent.conj())
