"""Reading beam transfer functions."""

import numpy as np

from .._support.types import Array, PathLike
from .fits_access import column_index, reading
from .spectra import consecutive_rows
from .spectrum_columns import counts_multipoles
from .tables import read_table

_POLARISED = {"E", "E-MODE", "POLARIZATION", "POLARISATION", "GRADIENT", "POL_BEAM"}


def read_beam(path: PathLike, *, column: str | int | None = None, spin: int = 0) -> Array:
    """Read a beam transfer function b_l, from l = 0, from a text, FITS or .npy file.

    Parameters
    ----------
    path : path
        With or without a first column of multipoles.
    column : str or int, optional
        By name, or by number from 0. By default the first after the multipoles.
    spin : {0, 2}
        2 prefers a column that is named as the polarisation beam.

    Returns
    -------
    array
        b_l from l = 0, as far as the file goes.
    """
    return describe_beam(path, column, spin)[0]


def describe_beam(path: PathLike, column: str | int | None, spin: int) -> tuple[Array, str]:
    with reading(path) as file:
        table = read_table(file)
        values, n_columns = table.values, table.values.shape[1]
        names = [name.split("[")[0] for name in table.names or map(str, range(n_columns))]
        has_ell = n_columns > 1 and (values[:, 0].max() > 2 or counts_multipoles(values[:, 0]))
        if has_ell:
            values = values[: consecutive_rows(values[:, 0])]
            if values[0, 0] != 0:
                raise ValueError(f"it starts at l = {values[0, 0]:g}: add the rows from l = 0")
        if column is not None:
            index = column_index(names, column, "column (--beam-column)")
        else:
            polarised = (k for k, name in enumerate(names) if spin and name.upper() in _POLARISED)
            index = next(polarised, int(has_ell))
        beam = values[:, index].copy()
        if not (0.5 < beam[:3].max() < 2 and np.abs(beam).max() < 10):
            raise ValueError(
                f"column {index} starts at {beam[0]:.3g} and reaches {beam.max():.3g}, but a "
                "transfer function b_l starts near 1: normalise it, or choose another column "
                "(--beam-column)"
            )
    return beam, f"b_l from column {index}; l = 0 to {len(beam) - 1}"
