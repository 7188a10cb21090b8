"""Map files as HEALPix, WMAP, DES and others write them."""

import warnings
from concurrent.futures import ThreadPoolExecutor

import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from helpers import assert_close, iqu
from hypothesis import given
from hypothesis import strategies as st
from skies import galactic_cut

import needlet_plugin as ndl

read = ndl.NeedletField.from_fits
IQU, SEEN = iqu(8), np.flatnonzero(galactic_cut(8, 20))


def table(columns, **header):
    hdu = fits.BinTableHDU(Table(columns))
    hdu.header.update({"ORDERING": "RING", "NSIDE": 8, **header})
    return hdu


@pytest.fixture
def store(tmp_path):
    def store(*hdus, name="map.fits"):
        fits.HDUList([fits.PrimaryHDU(), *hdus]).writeto(tmp_path / name, overwrite=True)
        return tmp_path / name

    return store


def test_a_null_in_a_scaled_column_is_missing(store):
    raw = np.arange(1, 769, dtype=np.int16)
    raw[5] = -32768
    path = store(table({"T": raw}))
    for key, value in {"TNULL1": -32768, "TSCAL1": 0.5, "TZERO1": 3.0}.items():
        fits.setval(path, key, value=value, ext=1)
    field = read(path)
    assert np.flatnonzero(field.get_mask() == 0).tolist() == [5] and field.get_maps()[0, 1] == 4


def test_wmaps_habits(store):
    with pytest.raises(ValueError, match="antenna"):
        read(store(table({"TEMPERATURE": IQU[0]}, TUNIT1="mK", TEMPTYPE="ANTENNA")))
    weights = table({name: np.ones(768) for name in ("N_OBS", "QQ", "QU", "UU")})
    stokes = dict(zip(["TEMPERATURE", "Q_POLARISATION", "U_POLARISATION"], IQU, strict=True))
    path = store(table(stokes, SKYCOORD="Galactic"), weights)
    columns = {"TEMPERATURE": np.zeros(768), "N_OBS": galactic_cut(8, 20)}
    field = read(path, store(table(columns), name="mask.fits"), spin=2)
    np.testing.assert_array_equal(field.get_maps(), IQU[1:] * galactic_cut(8, 20))
    with pytest.raises(ValueError, match=r"Galactic.*ecliptic"):
        read(path, store(table(columns, SKYCOORD="Ecliptic"), name="mask.fits"))


@given(st.sampled_from(["cut sky", "files", "HPIX", "healpy"]), st.booleans(), st.booleans())
def test_q_and_u_in_every_form(store, tmp_path, form, nest, flip):
    pixels, header = (
        hp.ring2nest(8, SEEN) if nest else SEEN,
        {"ORDERING": "NESTED" if nest else "RING"},
    )
    if form == "cut sky":
        path = store(
            *(
                table({"PIXEL": pixels, "SIGNAL": m[SEEN], "N_OBS": 0 * pixels + 1}, **header)
                for m in IQU
            )
        )
        assert_close(read(path).get_maps()[0, SEEN], IQU[0, SEEN], 0)
    elif form == "files":
        path = [
            store(table({"PIX": pixels, "E": IQU[k, SEEN]}, **header), name=f"e{k}") for k in (1, 2)
        ]
    elif form == "HPIX":
        path = store(table({"HPIX": pixels, "Q": IQU[1, SEEN], "U": IQU[2, SEEN]}, **header))
    else:
        maps, path = np.where(galactic_cut(8, 20), IQU, hp.UNSEEN), tmp_path / "healpy.fits"
        hp.write_map(path, hp.reorder(maps, r2n=True) if nest else maps, nest=nest, overwrite=True)
    expected = IQU[1:] * galactic_cut(8, 20) * [[1], [-1 if flip else 1]]
    assert_close(read(path, spin=2, flip_u=flip).get_maps(), expected, 0)


def test_des_shear(data):
    paths = [data / f"maps/DESwlMETACAL_signal_map_shear_e{k}_zbin0_ns32.fits.gz" for k in (1, 2)]
    field = read(paths, data / "maps/DESwlMETACAL_mask_zbin0_ns32.fits.gz", flip_u=True)
    assert_close(
        field.get_maps(),
        np.array(list(map(hp.read_map, paths))) * [[1], [-1]] * field.get_mask(),
        1e-7,
    )


def test_alms_and_other_kinds_of_file(data, store, tmp_path):
    path = data / "other/alm.fits"
    assert_close(read(path, nside=4).get_maps()[0], hp.alm2map(hp.read_alm(path), 4), 1e-10)
    hp.write_alm(tmp_path / "teb.fits", alm := hp.map2alm(IQU))
    assert_close(
        read(tmp_path / "teb.fits", nside=8, spin=2).get_maps(), hp.alm2map(alm, 8)[1:], 1e-10
    )
    others = {
        "holds alms.*--nside": path,
        "NUNIQ.*rasterize": store(table({"UNIQ": SEEN, "P": SEEN}, ORDERING="NUNIQ")),
        "healsparse": store(fits.ImageHDU(SEEN, fits.Header({"PIXTYPE": "HEALSPARSE"})), name="s"),
    }
    for words, other in others.items():
        with pytest.raises(ValueError, match=words):
            read(other)


def test_two_maps_say_how_they_were_read(tmp_path):
    hp.write_map(tmp_path / "two.fits", IQU[:2])
    with pytest.warns(ndl.NeedletWarning, match="read as Q and U"):
        assert read(tmp_path / "two.fits").spin == 2
    with pytest.raises(ValueError, match="RING or NESTED, not 'banana'"):
        read(tmp_path / "two.fits", ordering="banana")
    with pytest.warns(ndl.NeedletWarning, match="no mask"):
        read(tmp_path / "two.fits", spin=2, mask_column=1)


def test_reading_in_threads_leaves_the_filters_of_warnings_alone(store):
    path = store(table({"T": IQU[0]}))
    read(path)
    before = list(warnings.filters)
    with ThreadPoolExecutor(8) as pool:
        list(pool.map(read, [path] * 100))
    assert warnings.filters == before
