"""How masks couple multipoles, by Wigner-d transforms instead of Wigner 3j symbols.

The coupling matrix is a sum over the masks' multipoles L of products of two 3j symbols. Such a
product is the integral of three Wigner d functions, so the matrix acts on a spectrum by one
transform to angle, a product with the masks' correlation function, and one transform back.
"""

import functools
import itertools
from dataclasses import dataclass

import numpy as np

from .._support.types import Array
from .alm import mode_density
from .grids import gauss_nodes
from .legendre import to_angle, to_spectrum


@dataclass(frozen=True)
class Polarisation:
    """A field's spin, and whether its E and its B modes are purified."""

    spin: int = 0
    pure: tuple[bool, bool] = (False, False)

    @property
    def modes(self) -> str:
        return "EB" if self.spin else "T"


SCALAR = Polarisation()


def spectrum_names(first: Polarisation, second: Polarisation) -> list[str]:
    """The spectra of two fields, in NaMaster's order."""
    return ["".join(pair) for pair in itertools.product(first.modes, second.modes)]


def spin_factor(lmax: int, spin: int) -> Array:
    """sqrt((l + spin)! / (l - spin)!), and 0 below l = spin."""
    ell = np.arange(lmax + 1.0)
    product = np.ones(lmax + 1)
    for k in range(spin):
        product *= np.maximum(ell - k, 0) * (ell + k + 1)
    return np.sqrt(product)


def purification_factor(lmax: int, derivative: int) -> Array:
    """The weight, by multipole, of the term with the mask's n-th derivative in a pure mode."""
    factor = np.zeros(lmax + 1)
    factor[2:] = spin_factor(lmax, 2 - derivative)[2:] / spin_factor(lmax, 2)[2:]
    return factor * (2 if derivative == 1 else 1)


class Coupling:
    """The map from true spectra to pseudo-spectra, in NaMaster's order of spectra."""

    def __init__(
        self,
        mask_spectrum: Array,
        lmax: int,
        first: Polarisation = SCALAR,
        second: Polarisation = SCALAR,
    ) -> None:
        self.lmax, self.fields = lmax, (first, second)
        self.names = spectrum_names(first, second)
        self._mask_spectrum = mask_spectrum[: 2 * lmax + 1]  # higher L couple nothing
        self._theta, self._weights = gauss_nodes(2 * lmax + len(self._mask_spectrum) - 1)
        self._correlations: dict[tuple[int, int], Array] = {}

    def _mask_correlation(self, c1: int, c2: int) -> Array:
        """The correlation of the masks' derivatives, times the quadrature weights."""
        if (c1, c2) not in self._correlations:
            top = len(self._mask_spectrum) - 1
            spectrum = self._mask_spectrum * spin_factor(top, c1) * spin_factor(top, abs(c2))
            self._correlations[c1, c2] = self._weights * to_angle(spectrum, self._theta, c1, c2)
        return self._correlations[c1, c2]

    def _term(self, cl: Array, pure: tuple[bool, bool], flip: int, transpose: bool) -> Array:
        """One product of 3j symbols; ``flip=-1`` reverses the second symbol's orders."""
        s1, s2 = (field.spin for field in self.fields)
        out = np.zeros(cl.shape)
        for c1, c2 in itertools.product(*(range(3 if p else 1) for p in pure)):
            factor = np.ones(self.lmax + 1)
            for derivative, is_pure in zip((c1, c2), pure, strict=True):
                if is_pure:
                    factor *= purification_factor(self.lmax, derivative)
            true, pseudo = (-s1, -s2 * flip), (s1 - c1, (s2 - c2) * flip)
            source, target = (pseudo, true) if transpose else (true, pseudo)
            in_angle = to_angle(cl * factor if transpose else cl, self._theta, *source)
            in_angle *= self._mask_correlation(c1, c2 * flip)
            out += to_spectrum(in_angle, self._theta, self.lmax, *target) * (
                1 if transpose else factor
            )
        return out

    def _parities(self, cl: Array, pure: tuple[bool, bool], transpose: bool) -> tuple[Array, Array]:
        """The parts with l + l' + L even, which keep modes, and odd, which swap E and B."""
        plain = self._term(cl, pure, 1, transpose)
        if not all(field.spin for field in self.fields):
            return plain, np.zeros_like(plain)
        flipped = self._term(cl, pure, -1, transpose)
        return (plain + flipped) / 2, (plain - flipped) / 2

    def _blocks(self, cl: Array, transpose: bool) -> list[tuple[Array, Array]]:
        """For each output spectrum, what `cl` gives as the same spectrum and as the swapped one."""
        parities = functools.cache(lambda pure: self._parities(cl, pure, transpose))
        blocks = []
        for name in self.names:
            pure = tuple(f.pure[f.modes.index(x)] for f, x in zip(self.fields, name, strict=True))
            same, swapped = parities(pure)
            blocks.append((same, swapped if name[0] == name[1] else -swapped))
        return blocks

    def apply(self, cl: Array) -> Array:
        """Pseudo-spectra, shape (n_cls, lmax+1), from true spectra of that shape."""
        blocks = self._blocks(cl, transpose=False)
        return np.array([same[i] + swapped[-1 - i] for i, (same, swapped) in enumerate(blocks)])

    def binned(self, weights: Array) -> Array:
        """The matrix, with its rows summed by `weights`: shape (n_cls, n_bins, n_cls, lmax+1)."""
        density = mode_density(self.lmax)
        rows = np.zeros((len(self.names), len(weights), len(self.names), self.lmax + 1))
        for i, (same, swapped) in enumerate(self._blocks(weights / density, transpose=True)):
            rows[i, :, i] += same * density
            rows[i, :, -1 - i] += swapped * density
        return rows
