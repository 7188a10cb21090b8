import gzip

import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from helpers import assert_close, iqu, sky
from skies import galactic_cut

import needlet_plugin as ndl

MAP, MASK, IQU = sky(8), galactic_cut(8, 20), iqu(8)


@pytest.fixture
def write(tmp_path):
    def write(name, maps, nest=False, header=None, drop=(), **options):
        path = tmp_path / name
        maps = hp.reorder(maps, r2n=True) if nest else maps
        hp.write_map(path, maps, nest=nest, extra_header=list((header or {}).items()), **options)
        for keyword in drop:
            fits.delval(path, keyword, ext=1)
        return path

    return write


def maps_of(*arguments, **options):
    return ndl.NeedletField.from_fits(*arguments, **options).get_maps()


@pytest.mark.parametrize("map_nest", [False, True])
@pytest.mark.parametrize("mask_nest", [False, True])
def test_orderings(write, map_nest, mask_nest):
    paths = write("map.fits", MAP, map_nest), write("mask.fits", MASK, mask_nest, dtype=np.uint8)
    np.testing.assert_array_equal(maps_of(*paths)[0], MAP * MASK)
    np.testing.assert_array_equal(maps_of(*paths, nest=True)[0], hp.reorder(MAP * MASK, r2n=True))


@pytest.mark.parametrize("nest", [False, True])
def test_partial_sky(write, nest):
    field = ndl.NeedletField.from_fits(
        write("m.fits", np.where(MASK, MAP, hp.UNSEEN), nest, partial=True)
    )
    np.testing.assert_array_equal(field.get_mask(), MASK)
    np.testing.assert_array_equal(field.get_maps()[0], MAP * MASK)


def test_gzip_odd_nside_and_another_sentinel(write):
    np.testing.assert_array_equal(maps_of(write("m.fits.gz", MAP))[0], MAP)
    np.testing.assert_array_equal(maps_of(write("odd.fits", sky(6)))[0], sky(6))
    path = write("bad.fits", np.where(MASK, MAP, -9999), header={"BAD_DATA": -9999.0})
    np.testing.assert_array_equal(maps_of(path)[0], MAP * MASK)


def test_columns(write):
    path = write("m.fits", [MAP, 2 * MAP], column_names=["HALF1", "HALF2"])
    for column in ("half2", 1):
        np.testing.assert_array_equal(maps_of(path, column=column)[0], 2 * MAP)
    for column in (None, "HALF3", 2):
        with pytest.raises(ValueError, match="HALF1, HALF2"):
            maps_of(path, column=column)
    masks = write("masks.fits", [MASK, 1 - MASK], column_names=["GAL060", "GAL040"])
    with pytest.raises(ValueError, match="mask_column"):
        maps_of(path, masks, column=0)
    np.testing.assert_array_equal(
        maps_of(path, masks, column=0, mask_column="GAL060")[0], MAP * MASK
    )


def test_several_hdus(write, tmp_path):
    beam = fits.BinTableHDU.from_columns(
        [fits.Column("INT_BEAM", "D", array=np.linspace(1, 0.5, 30))]
    )
    with fits.open(write("a.fits", MAP)) as a, fits.open(write("b.fits", 2 * MAP)) as b:
        b[1].name = "SECOND"
        fits.HDUList([a[0], beam, a[1]]).writeto(tmp_path / "one.fits")
        fits.HDUList([a[0], a[1], b[1]]).writeto(tmp_path / "two.fits")
    field = ndl.NeedletField.from_fits(tmp_path / "one.fits", beam=tmp_path / "one.fits")
    np.testing.assert_array_equal(field.get_maps()[0], MAP)
    np.testing.assert_array_equal(field.beam, np.linspace(1, 0.5, 30)[:24])
    with pytest.raises(ValueError, match="choose one with hdu"):
        maps_of(tmp_path / "two.fits")
    for hdu in (2, "second"):
        np.testing.assert_array_equal(maps_of(tmp_path / "two.fits", hdu=hdu)[0], 2 * MAP)


def test_missing_and_lower_case_keywords(write):
    path = write("m.fits", MAP, True, drop=["NSIDE", "PIXTYPE", "INDXSCHM"])
    path.write_bytes(path.read_bytes().replace(b"ORDERING= 'NESTED", b"ordering= 'nested"))
    np.testing.assert_array_equal(maps_of(path)[0], MAP)
    path = write("n.fits", MAP, True, drop=["ORDERING", "NSIDE", "PIXTYPE"])
    with pytest.raises(ValueError, match="RING or NESTED: set ordering"):
        maps_of(path)
    np.testing.assert_array_equal(maps_of(path, ordering="nested")[0], MAP)


@pytest.mark.parametrize(
    ("unit", "factor"),
    [
        *((unit, 1e6) for unit in ("K", "K_CMB", "Kcmb", "kelvin")),
        *((unit, 1e3) for unit in ("mK", "mK,thermodynamic", "mK, thermodynamic", "mK_CMB")),
        *((unit, 1) for unit in ("uK", "muK", "uK_CMB", "microK", "", "unknown", "dimensionless")),
    ],
)
def test_units(write, unit, factor):
    path = write("m.fits", np.where(MASK, MAP / factor, hp.UNSEEN), column_units=unit, dtype="f4")
    assert_close(maps_of(path)[0], MAP * MASK, 1e-6)


def test_units_that_need_a_word(write):
    for k, unit in enumerate(["MJy/sr", "K_RJ", "mK,antenna"]):
        path = write(f"{k}.fits", MAP, column_units=unit)
        with pytest.raises(ValueError, match="--unit"):
            maps_of(path)
    np.testing.assert_array_equal(maps_of(path, unit="none")[0], MAP)
    with pytest.warns(ndl.NeedletWarning, match="states the unit"):
        assert_close(
            maps_of(write("k.fits", MAP, column_units="K"), unit="mK")[0], 1e3 * MAP, 1e-15
        )


def test_coordinates(write):
    path = write("map.fits", MAP, coord="E")
    with pytest.raises(ValueError, match="ecliptic coordinates and the mask in equatorial"):
        maps_of(path, write("c.fits", MASK, header={"COORDSYS": "EQUATORIAL"}))
    same = write("e.fits", MASK, header={"COORDSYS": "ecliptic"})
    np.testing.assert_array_equal(maps_of(path, same)[0], MAP * MASK)


@pytest.mark.parametrize("nside", [4, 32])
def test_mask_at_another_nside(write, nside):
    mask = galactic_cut(nside, 20)
    paths = write("map.fits", MAP), write("mask.fits", mask, dtype=np.uint8)
    with pytest.raises(ValueError, match="resample_mask=True"):
        maps_of(*paths)
    found = ndl.NeedletField.from_fits(*paths, resample_mask=True).get_mask()
    np.testing.assert_array_equal(found, hp.ud_grade(mask, 8) == 1)


def test_polarisation_and_its_convention(write):
    path = write("cosmo.fits", IQU)
    np.testing.assert_array_equal(maps_of(path), IQU[:1])
    np.testing.assert_array_equal(maps_of(path, spin=2), IQU[1:])
    np.testing.assert_array_equal(maps_of(path, column=(1, 2)), IQU[1:])
    iau = write("iau.fits", IQU * [[1], [1], [-1]], header={"POLCCONV": "IAU"})
    np.testing.assert_array_equal(maps_of(iau, spin=2), IQU[1:])
    with pytest.raises(ValueError, match="named Q or U"):
        maps_of(write("t.fits", MAP), spin=2)


def test_damaged_files(write, tmp_path):
    whole = write("m.fits", sky(32)).read_bytes()
    damaged = {
        "truncated": whole[:-9000],
        "not a FITS": b"hello",
        "truncated|damaged": gzip.compress(whole)[:-9000],
        "says NSIDE 64": whole.replace(
            b"NSIDE   =                   32", b"NSIDE   =                   64"
        ),
    }
    for words, content in damaged.items():
        (tmp_path / "bad.fits").write_bytes(content)
        with pytest.raises(ValueError, match=f"bad.fits.*({words})"):
            maps_of(tmp_path / "bad.fits")
    with pytest.raises(FileNotFoundError):
        maps_of(tmp_path / "none.fits")
