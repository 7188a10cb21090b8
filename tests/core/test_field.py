"""Arrays as analysts have them give the clean result, a warning, or an error with a remedy."""

import astropy.units as u
import healpy as hp
import numpy as np
import pytest
from astropy.table import Column, MaskedColumn
from helpers import assert_close, iqu, sky
from skies import apodised_cut, galactic_cut, vectors

import needlet_plugin as ndl

MAP, MASK = sky(16).astype(np.float32).astype(float), galactic_cut(16, 20)
CUT = MASK == 0
CLEAN = hp.map2alm(MAP * MASK)


def alms(mask, maps, **options):
    return ndl.NeedletField(mask, maps, **options).get_alms()[0]


def read_only(values):
    values = values.copy()
    values.flags.writeable = False
    return values


MAP_FORMS = {
    "big-endian": MAP.astype(">f8"),
    "big-endian float32": MAP.astype(">f4"),
    "read-only": read_only(MAP),
    "strided": np.repeat(MAP, 2)[::2],
    "list": MAP.tolist(),
    "2-D": MAP[None],
    "column": Column(MAP),
    "column in mK": Column(MAP / 1e3, unit="mK"),
    "quantity in µK": MAP * u.uK,
    "quantity in K": [MAP * 1e-6 * u.K],
    **{f"{junk} under the mask": np.where(CUT, junk, MAP) for junk in (1e6, 1e35, np.inf, np.nan)},
}
MISSING = {
    "UNSEEN": lambda values: np.where(CUT, hp.UNSEEN, values),
    "UNSEEN after float32": lambda values: (
        np.where(CUT, hp.UNSEEN, values).astype("f4").astype("f8")
    ),
    "NaN": lambda values: np.where(CUT, np.nan, values),
    "masked array": lambda values: np.ma.array(values, mask=CUT),
    "masked column": lambda values: MaskedColumn(values, mask=CUT),
}


@pytest.mark.parametrize("form", MAP_FORMS)
def test_map_forms(form):
    assert_close(alms(MASK, MAP_FORMS[form]), CLEAN, 1e-12)


def test_memory_mapped_map(tmp_path):
    np.save(tmp_path / "map.npy", MAP)
    assert_close(alms(MASK, np.load(tmp_path / "map.npy", mmap_mode="r")), CLEAN, 1e-12)


@pytest.mark.parametrize("dtype", [bool, np.uint8, np.int8, ">i2", np.int64, np.uint64, ">f4"])
def test_mask_types(dtype):
    assert_close(alms(MASK.astype(dtype), MAP), CLEAN, 1e-12)


@pytest.mark.parametrize("form", MISSING)
def test_missing_data_in_the_map_or_the_mask(form):
    assert_close(alms(None, MISSING[form](MAP)), CLEAN, 1e-12)
    assert_close(alms(None, [MISSING[form](MAP)]), CLEAN, 1e-12)
    assert_close(alms(MISSING[form](np.ones(len(MAP))), MAP), CLEAN, 1e-12)


def test_bad_pixels_in_the_observed_sky_are_never_passed_on():
    values, mask = MAP.copy(), MASK.copy()
    values[5], mask[5] = np.nan, 0
    with pytest.warns(ndl.NeedletWarning, match="added to the mask"):
        assert_close(alms(MASK, values), hp.map2alm(MAP * mask), 1e-12)
    for bad in (np.inf, -np.inf, hp.UNSEEN * 1e3):
        values[5] = bad
        with pytest.raises(ValueError, match="infinite"):
            alms(MASK, values)


def test_round_off_and_weights():
    rough = MASK + np.random.default_rng(0).choice([-1e-9, 1e-9], len(MASK))
    field = ndl.NeedletField(rough, MAP)
    np.testing.assert_array_equal(field.get_mask() > 0, MASK > 0)
    assert field.get_mask().max() == 1
    assert_close(alms(500 * MASK, MAP), 500 * CLEAN, 1e-12)


def test_inputs_are_neither_changed_nor_kept():
    values, mask = np.where(CUT, hp.UNSEEN, MAP), MASK.copy()
    field = ndl.NeedletField(mask, values)
    np.testing.assert_array_equal(values, np.where(CUT, hp.UNSEEN, MAP))
    values[:], mask[:] = 1, 1
    assert_close(field.get_alms()[0], CLEAN, 1e-12)


def test_warnings_for_a_mask_applied_twice_and_for_zeros():
    mask = apodised_cut(16, 10, 30)
    with pytest.warns(ndl.NeedletWarning, match="masked_on_input"):
        ndl.NeedletField(mask, MAP * mask)
    assert_close(alms(mask, MAP * mask, masked_on_input=True), alms(mask, MAP), 1e-13)
    assert_close(alms(mask, MAP * (mask > 0)), alms(mask, MAP), 1e-13)
    with pytest.warns(ndl.NeedletWarning, match="exactly zero"):
        ndl.NeedletField(None, MAP * MASK)


@pytest.mark.parametrize("mask", [None, MASK * (vectors(16)[0] > -0.5)])
def test_remove_dipole_matches_healpy(mask):
    values, kept = MAP + 2.7e6 + 3e3 * vectors(16)[1], np.ones(len(MAP)) if mask is None else mask
    expected = hp.remove_dipole(np.where(kept > 0, MAP, hp.UNSEEN)) * kept
    assert_close(ndl.NeedletField(mask, values, remove_dipole=True).get_maps()[0], expected, 1e-8)


def test_beams_are_cut_and_take_the_pixel_window():
    beam = hp.gauss_beam(0.1, 500)
    field = ndl.NeedletField(None, MAP, beam=beam, pixwin=True)
    assert_close(field.beam, beam[:48] * ndl.pixel_window(16, 47), 1e-15)
    polarised = ndl.NeedletField(None, iqu(16)[1:], pixwin=True)
    assert_close(polarised.beam, ndl.pixel_window(16, 47, spin=2), 1e-15)


def test_junk_under_the_mask_does_not_reach_pure_modes():
    mask, maps = apodised_cut(16, 15, 30), iqu(16)[1:]
    clean, dirty = (
        ndl.NeedletField(mask, values, purify_b=True).get_alms()
        for values in (maps, np.where(mask > 0, maps, 1e4))
    )
    np.testing.assert_array_equal(clean, dirty)
    with pytest.warns(ndl.NeedletWarning, match="apodise"):
        ndl.NeedletField(MASK, maps, purify_b=True)


@pytest.mark.parametrize(
    ("mask", "maps", "options", "words"),
    [
        (0 * MASK, MAP, {}, "empty"),
        (MASK - 0.5, MAP, {}, "negative"),
        (MAP, MASK, {}, "mask comes first"),
        (galactic_cut(8, 20), MAP, {}, "ud_grade"),
        (None, MAP[:-1], {}, "12 \\* NSIDE"),
        (None, [MAP] * 3, {}, r"NeedletField\(mask, \[i\]\).*NeedletField\(mask, \[q, u\]\)"),
        (None, MAP + 0j, {}, "real numbers"),
        (None, "map.fits", {}, "from_fits"),
        (None, MAP * u.Jy, {}, "does not convert"),
        (None, np.full(len(MAP), np.nan), {}, "empty"),
        (None, sky(12), {"nest": True}, "power of 2"),
        (None, MAP, {"beam": np.ones(20)}, "ends at l = 19"),
        (None, MAP, {"beam": 60}, "gauss_beam"),
        (None, MAP, {"purify_b": True}, "only polarisation"),
        (None, MAP, {"lmax": 1000}, "lower it"),
        (MASK, None, {}, "spin=0 or spin=2"),
    ],
)
def test_errors_name_the_cause(mask, maps, options, words):
    with pytest.raises(ValueError, match=words):
        ndl.NeedletField(mask, maps, **options)


def test_iterations_that_diverge_are_refused():
    with pytest.raises(ValueError, match=r"diverge.*lower lmax to 47"):
        ndl.NeedletField(None, sky(16), lmax=64, n_iter=20)
    coefficients = ndl.transform(ndl.NeedletField(None, sky(16), lmax=64), ndl.NeedletBank(64))
    with pytest.raises(ValueError, match="diverge"):
        coefficients.inverse(n_iter=20)
    assert ndl.NeedletField(None, sky(16), lmax=56, n_iter=100).get_alms().std() < 10
