"""Bandpasses and units, against PySM's integral and Planck's published factors."""

import pickle

import healpy as hp
import numpy as np
import pytest
from astropy import units as u
from astropy.io import fits
from astropy.table import Table
from helpers import sky
from scipy.integrate import trapezoid
from validation.surveys import antenna_per_cmb

import needlet_plugin as ndl

CMB = sky(8)


def ilc_of(bands, scales=(1, 1), **options):
    """Of two channels that hold the CMB over these factors, and a little noise."""
    noise = np.random.default_rng(0).normal(0, 1e-3, (2, len(CMB)))
    fields = [ndl.NeedletField(None, (CMB + n) / s) for n, s in zip(noise, scales, strict=True)]
    return ndl.NeedletILC.from_fields(fields, bands, **options), fields


def factor(band, unit):
    """From a channel's unit to µK, as the weights apply it."""
    ilc = ilc_of([band, 40], (100 if unit == "MJy/sr" else 1, 1), units=[unit, "uK"])[0]
    maps = [CMB, 0 * CMB]
    in_unit = ilc.apply(maps).get_alms()
    return (in_unit / ilc.apply([one * u.uK for one in maps]).get_alms())[0, 5].real


@pytest.mark.filterwarnings("ignore::needlet_plugin.NeedletWarning")
class TestFactors:
    def test_a_top_hat_of_few_points_is_integrated_as_pysm_does(self):
        nu = np.linspace(240, 320, 10)
        expected = trapezoid(nu**2, nu) / trapezoid(nu**2 * antenna_per_cmb(nu), nu)
        assert factor((nu, np.ones(10)), "uK_RJ") == pytest.approx(expected, 2e-4)

    def test_plancks_convention_for_intensity(self, data):
        path = data / "bandpasses/HFI_BANDPASS_F353_reformat.txt"
        band = ndl.read_bandpass(path, nominal_ghz=353)
        assert 1e6 / factor(band, "MJy/sr") == pytest.approx(287.452, 1e-3)
        assert "constant nu I_nu at 353 GHz" in repr(band)


def test_a_transmission_of_antenna_temperature():
    nu = np.linspace(24, 36, 200)
    band = ndl.Bandpass(nu, np.ones(200), per="antenna")
    found = ilc_of([band, 70], deproject=[ndl.power_law(-3, 30)])[0].responses[0, 1]
    expected = trapezoid((nu / 30) ** -3, nu) / trapezoid(antenna_per_cmb(nu), nu)
    assert found == pytest.approx(expected * antenna_per_cmb(30), 1e-4)
    assert "per unit of antenna" in repr(band)


def test_a_table_in_wavenumbers_among_many(tmp_path):
    tables = [
        fits.table_to_hdu(
            Table({"WAVENUMBER": np.linspace(low, 1.3 * low, 9) / u.cm, "TRANSMISSION": np.ones(9)})
        )
        for low in (3, 4)
    ]
    for table, name in zip(tables, ("BANDPASS_F100", "BANDPASS_F143"), strict=True):
        table.name = name
    fits.HDUList([fits.PrimaryHDU(), *tables]).writeto(path := tmp_path / "rimo.fits")
    with pytest.raises(ValueError, match="--bandpass-hdu"):
        ndl.read_bandpass(path)
    band = ndl.read_bandpass(path, hdu="BANDPASS_F143")
    assert band.frequencies_ghz[0] == pytest.approx(4 * 29.9792458)


@pytest.mark.parametrize(("name", "centre"), [("90", 95), ("150", 147)])
def test_noisy_wings_are_accepted(data, name, centre):
    nu, passed = np.loadtxt(data / f"bandpasses/PA6_avg_passband_{name}_wErr.txt").T[:2]
    assert passed.min() < 0
    found = ilc_of([(nu, passed), 40])[0].summary.frequencies_ghz[0]
    assert found == pytest.approx(centre, abs=3)


def test_a_channel_in_the_far_infrared():
    far = ndl.NeedletField(None, np.abs(sky(8, seed=5)) / 10, unit="MJy/sr")
    fields = [*ilc_of([100, 143])[1], far]
    cleaned = ndl.NeedletILC.from_fields(fields, [100, 143, 3000]).apply(fields)
    assert np.std(cleaned.get_maps() - hp.alm2map(hp.map2alm(CMB, 16), 8)) < 0.1 * CMB.std()


@pytest.mark.parametrize("seed", range(6))
def test_the_round_off_of_a_far_infrared_channel_does_not_reach_the_cleaned_map(seed):
    def cleaned(brightness):
        far = ndl.NeedletField(None, np.abs(sky(8, seed=seed + 5)) * brightness, unit="MJy/sr")
        fields = [*ilc_of([100, 143])[1], far]
        return ndl.NeedletILC.from_fields(fields, [100, 143, 3000]).apply(fields).get_maps()

    assert cleaned(0.1) == pytest.approx(cleaned(1e-14), abs=0.01 * CMB.std())


@pytest.mark.parametrize("units", [[None, "mK"], [u.uK, u.mK]])
def test_what_users_pass(units):
    dust = pickle.loads(pickle.dumps(ndl.power_law(-3)))
    assert dust(np.array([60.0])) == ndl.power_law(-3)(np.array([60.0]))
    ilc, fields = ilc_of([40, 90] * u.GHz, (1, 1e3), units=units, deproject=None)
    assert ilc.apply(fields).get_maps().std() == pytest.approx(CMB.std(), 0.2)
