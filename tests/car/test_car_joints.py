"""CAR fields where they meet HEALPix ones, NaMaster, noise models and simulations."""

import sys

import healpy as hp
import numpy as np
import pytest
from car_skies import curvedsky, drawn_alms, enmap, geometry, painted, tapered
from skies import planck_spectra

import needlet_plugin as ndl

pytestmark = pytest.mark.filterwarnings("ignore::needlet_plugin.ValidityWarning")


def noisy(maps, variance, seed):
    return maps + np.random.default_rng(seed).normal(size=maps.shape) * variance**0.5


def test_a_null_test_of_a_car_patch_against_healpix():
    alm = drawn_alms(59, 0)[0]
    shape, wcs = enmap.slice_geometry(*geometry(), np.s_[8:52, :])
    variance, patch = (
        0.1 / enmap.pixsizemap(shape, wcs),
        curvedsky.alm2map(alm, enmap.zeros(shape, wcs)),
    )
    first = ndl.NeedletField(None, noisy(hp.alm2map(alm, 32), 100.0, 1))
    noises, bank = (
        (ndl.NeedletNoise(variance=100.0), ndl.NeedletNoise(variance=variance)),
        ndl.NeedletBank.cosine([6, 16, 30, 38]),
    )
    for gain in (1.0, 1.2):
        second = ndl.NeedletField(None, noisy(gain * patch, variance, 2))
        found = ndl.null_test(first, second, bank, noises, n_draws=200)
        assert (found.pvalue > 0.01) == (gain == 1) and (
            np.abs(found.gain - gain) < 3 * found.gain_error
        ).all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:under a mask with sharp edges")
@pytest.mark.parametrize("footprint", ["common", "union"])
def test_a_deep_car_patch_within_a_healpix_survey_in_polarisation(footprint):
    """Up to l = 80, the two wide channels alone would leave a noise of 0.05."""
    alms, (shape, wcs) = (
        drawn_alms(70, 0),
        enmap.slice_geometry(*geometry(degrees=1.5), np.s_[20:100, 30:200]),
    )
    truth, wide = painted(alms, shape, wcs)[1:], hp.alm2map(alms, 64)[1:]
    fields = [ndl.NeedletField(None, noisy(wide, 0.04, k), lmax=80) for k in (1, 2)]
    fields.append(ndl.NeedletField(tapered(shape, wcs), noisy(truth, 1e-4, 3), lmax=80))
    ilc = ndl.NeedletILC.from_fields(fields, [100, 143, 150], footprint=footprint)
    for maps, most in ((fields, 0.025), ([wide, wide, truth], 0.015 * truth.std())):
        cleaned = ilc.apply(maps)
        error = cleaned.get_maps() / np.maximum(cleaned.get_mask(), 1e-9) - truth
        assert error[:, 25:55, 60:110].std() < most


def test_a_noise_keeps_its_geometry_through_a_file(tmp_path):
    variance = enmap.ones(*geometry("across 0")) * np.linspace(1, 9, 45)
    ndl.NeedletNoise(variance=variance).write_to(tmp_path / "noise.fits")
    noise = ndl.NeedletNoise.from_file(tmp_path / "noise.fits")
    field = ndl.NeedletField(variance > 0, None, spin=0, wcs=variance.wcs)
    assert (noise.draw(field) / variance**0.5).std() == pytest.approx(1, 0.1)
    assert noise.plot(on_sky=True).get_ylabel() == "Dec [deg]" and noise.plot().has_data()
    with pytest.raises(ValueError, match="one geometry"):
        noise.draw(ndl.NeedletField(variance[:, ::-1], None, spin=0))


def test_simulations_may_be_car_files(tmp_path):
    shape, wcs = geometry("whole", degrees=7.5)
    skies = [curvedsky.alm2map(drawn_alms(23, k)[0], enmap.zeros(shape, wcs)) for k in range(41)]
    for k, sky in enumerate(skies):
        enmap.write_map(str(tmp_path / f"{k:02}.fits"), sky[::-1])
    field = ndl.NeedletField(None, skies[40], lmax=16, dtype=np.float32)
    built = ndl.NeedletEstimator.from_field(
        field, ndl.NeedletBank(16), planck_spectra(24)[0], n_draws=100
    )
    read = built.calibrate(files=sorted(tmp_path.glob("*.fits"))[:40], checkpoint=tmp_path / "kept")
    again = built.calibrate(
        files=sorted(tmp_path.glob("*.fits"))[:40], checkpoint=tmp_path / "kept"
    )
    given = built.calibrate(40, simulator=skies.__getitem__)
    for other in (again, given):
        assert other.goodness_of_fit(field).z == pytest.approx(
            read.goodness_of_fit(field).z, abs=1e-3
        )


def test_an_nmtfield_on_fejer_rings_gets_their_own_weights(nmt):
    shape, wcs = geometry("whole")
    alm = drawn_alms(25, 1)[0]
    sky = np.array(curvedsky.alm2map(alm, enmap.zeros(shape, wcs)))
    theirs = nmt.NmtField(np.ones(shape), [sky], wcs=wcs, lmax=25, n_iter=0)
    errors = [
        np.abs(f.get_alms()[0] - alm).max() for f in (ndl.NeedletField.from_nmt(theirs), theirs)
    ]
    assert errors[0] < 1e-10 and errors[1] > 0.1


def test_without_pixell_images_are_plain_arrays(monkeypatch):
    shape, wcs = geometry("cap")
    values = np.random.default_rng(0).normal(size=shape)
    monkeypatch.setitem(sys.modules, "pixell.enmap", None)
    found = ndl.NeedletField(None, values, wcs=wcs).get_maps()
    assert type(found) is np.ndarray and np.array_equal(found[0], values)
