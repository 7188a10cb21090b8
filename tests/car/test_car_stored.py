"""Files of a CAR field, in the formats that first held them. `write` made them, once."""

import json
from pathlib import Path

import numpy as np
import pytest
from car_skies import enmap, geometry, tapered

import needlet_plugin as ndl

FOLDER, CL = Path(__file__).parents[1] / "data" / "car", np.full(25, 0.01)
pytestmark = pytest.mark.filterwarnings("ignore::needlet_plugin.ValidityWarning")


def field():
    shape, wcs = enmap.slice_geometry(*geometry(degrees=7.5), np.s_[4:, 3:45])
    values = np.sin(np.arange(shape[0] * shape[1]) ** 2.0).reshape(shape)
    return ndl.NeedletField(tapered(shape, wcs), values, lmax=16)


def write():
    FOLDER.mkdir()
    one, bank = field(), ndl.NeedletBank(16)
    for name, built in {
        "coefficients_v2": ndl.transform(one, bank),
        "estimator_v3": ndl.NeedletEstimator.from_field(one, bank, CL, n_draws=100),
        "workspace_v3": ndl.NeedletWorkspace.from_fields(one, one, [2, 9, 16]),
        "map": one,
    }.items():
        built.write_to(FOLDER / f"{name}.fits")
    (FOLDER / "numbers.json").write_text(json.dumps(read(), indent=1))


def read():
    one, beta = (
        ndl.NeedletField.from_fits(FOLDER / "map.fits", lmax=16),
        ndl.NeedletCoefficients.from_file(FOLDER / "coefficients_v2.fits"),
    )
    found = {
        "coefficients": beta.filtered(3)[::7, 9],
        "estimator": ndl.NeedletEstimator.from_file(FOLDER / "estimator_v3.fits")
        .goodness_of_fit(one)
        .z,
        "workspace": ndl.compute_full_master(
            one, one, workspace=ndl.NeedletWorkspace.from_file(FOLDER / "workspace_v3.fits")
        ),
    }
    return {name: np.ravel(values).tolist() for name, values in found.items()}


def test_they_give_their_numbers():
    expected = json.loads((FOLDER / "numbers.json").read_text())
    for name, values in read().items():
        np.testing.assert_allclose(values, expected[name], 1e-3, err_msg=name)
    fresh = ndl.transform(field(), ndl.NeedletBank(16)).filtered(3)[::7, 9]
    np.testing.assert_allclose(fresh, expected["coefficients"], 1e-9)
