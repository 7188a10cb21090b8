"""The ILC against its constraints, the closed form, a harmonic ILC and WMAP."""

import healpy as hp
import numpy as np
import pytest
from helpers import assert_close, sky, tt
from skies import frequency_maps, galactic_cut

import needlet_plugin as ndl
from needlet_plugin._separation.bandpass import bandpass_of, microkelvin_per, seen_through
from needlet_plugin._separation.responses import component_column

NU, FWHM = [30, 44, 70, 100, 143, 217, 353], [3, 3, 2.5, 2, 2, 2, 2]
BEAMS = np.array([hp.gauss_beam(np.radians(f), 95) for f in FWHM])
BANK = ndl.NeedletBank.cosine([0, 30, 64])


@pytest.fixture(scope="module")
def parts():
    cmb, foregrounds, noise = frequency_maps(32, NU, FWHM, 0.05, 0, polarised=True)
    seen = np.array([hp.alm2map([hp.almxfl(a, b) for a in cmb], 32) for b in BEAMS])
    return seen, foregrounds + noise


def fields(maps, rows, mask=None, **options):
    return [
        ndl.NeedletField(mask, m[rows], beam=b, **options) for m, b in zip(maps, BEAMS, strict=True)
    ]


def harmonic_residual(total, junk):
    """The power that an ILC with one set of weights for each band of 8 multipoles leaves."""
    ell, power = hp.Alm.getlm(64)[0], 0
    for low in range(2, 65, 8):
        band = (ell >= low) & (ell < low + 8)
        weights = np.linalg.solve((total[:, band] @ total[:, band].conj().T).real, np.ones(len(NU)))
        cleaned = weights / weights.sum() @ np.where(band, junk, 0)
        power += hp.alm2cl(cleaned) @ (2 * np.arange(65) + 1)
    return power


@pytest.mark.parametrize("rows", [np.s_[:1], np.s_[1:]], ids=["T", "EB"])
def test_it_leaves_less_than_a_harmonic_ilc(parts, rows):
    total, junk = fields(sum(parts), rows, lmax=64), fields(parts[1], rows, lmax=64)
    ilc = ndl.NeedletILC.from_fields(total, NU, bank=BANK, tolerance=0.05)
    for mode, left in enumerate(ilc.apply(junk).get_alms()):
        alms = (
            np.array(
                [
                    hp.almxfl(f.get_alms()[mode], BEAMS[-1] / b)
                    for f, b in zip(some, BEAMS, strict=True)
                ]
            )
            for some in (total, junk)
        )
        assert hp.alm2cl(left)[2:] @ (2 * np.arange(2, 65) + 1) < harmonic_residual(*alms)
    kept = ilc.apply(fields(parts[0], rows, lmax=64, n_iter=12))
    assert_close(kept.get_maps(), parts[0][-1, rows], 1e-9)
    np.testing.assert_array_equal(kept.beam, BEAMS[-1, :65])
    assert ilc.plot().has_data() and ilc.plot(j=1, channel=2).has_data() and "ILC bias" in str(ilc)


def test_the_loss_of_power_is_within_the_tolerance():
    ratios = []
    for seed in range(12):
        np.random.seed(seed)
        cmb = hp.synfast(tt(16)[:33], 16)
        channels = [ndl.NeedletField(None, cmb + np.random.normal(0, 1, 3072)) for _ in range(3)]
        ilc = ndl.NeedletILC.from_fields(
            channels, [70, 100, 143], bank=ndl.NeedletBank.cosine([32]), tolerance=0.05
        )
        ratios.append(
            np.mean((hp.anafast(ilc.apply(channels).get_maps()[0]) / hp.anafast(cmb))[4:30])
        )
    assert 0.4 * ilc.summary.bias[0] < 1 - np.mean(ratios) < ilc.summary.bias[0] <= 0.05


@pytest.mark.parametrize(
    ("preserve", "deproject"),
    [("cmb", ["tsz", ndl.modified_black_body(1.6)]), ("tsz", ["cmb", ndl.power_law(-3.1)])],
)
def test_constraints_and_files(parts, tmp_path, preserve, deproject):
    mask = galactic_cut(32, 5)
    channels = fields(sum(parts), 0, mask)
    ilc = ndl.NeedletILC.from_fields(
        channels, NU, bank=BANK, preserve=preserve, deproject=deproject, tolerance=0.1
    )
    responses = ilc.responses / np.abs(ilc.responses).max(axis=0)
    for j in BANK.j:
        found = responses.T @ ilc.get_weights(j) * np.abs(ilc.responses[:, 0]).max()
        np.testing.assert_allclose(found, np.outer([1, 0, 0], np.ones(12288)), atol=1e-10)
    ilc.write_to(tmp_path / "ilc.fits")
    loaded, cleaned = ndl.NeedletILC.from_file(tmp_path / "ilc.fits"), ilc.apply(channels)
    assert_close(loaded.apply(list(sum(parts)[:, 0])).get_maps(), cleaned.get_maps(), 1e-10)
    assert (cleaned.get_mask() == mask).all() and str(loaded) == str(ilc)


def test_constant_weights_are_the_closed_form():
    rng = np.random.default_rng(0)
    alms = np.array(
        [hp.map2alm(sky(16) + k * sky(16, 1) + rng.normal(0, 20, 3072), 32) for k in (3, 1, 0.2)]
    )
    channels = [ndl.NeedletField(None, hp.alm2map(alm, 16), lmax=32, n_iter=10) for alm in alms]
    ilc = ndl.NeedletILC.from_fields(
        channels, [30, 44, 70], bank=ndl.NeedletBank.cosine([32]), tolerance=0
    )
    spectra = np.array([[hp.alm2cl(a, b) for b in alms] for a in alms])[..., 2:]
    cov = spectra @ (2 * np.arange(2, 33) + 1)
    weights = np.linalg.solve(cov, np.ones(3))
    assert_close(ilc.get_weights(0), np.outer(weights / weights.sum(), np.ones(3072)), 1e-8)


def test_responses_units_and_bandpasses():
    # Thermal SZ vanishes near 217 GHz, and is -2 T y at 0.
    _, sz = component_column("tsz", [bandpass_of(nu) for nu in (0.1, 217.5)])
    np.testing.assert_allclose(sz / 2.7255e6, [-2, 0], atol=0.002)
    x, band = 6.62607e-34 * 1e11 / (1.380649e-23 * 2.7255), bandpass_of(100)
    assert microkelvin_per(band, "mK_RJ") == pytest.approx(
        1e3 * np.expm1(x) ** 2 / (x**2 * np.exp(x)), rel=1e-5
    )
    assert microkelvin_per(band, "MJy/sr") == pytest.approx(
        microkelvin_per(band, "K_RJ") / 307.236, rel=1e-4
    )
    nu = np.linspace(80, 120, 401)
    wide, slope = (
        bandpass_of((nu, np.ones(401))),
        nu**4 * np.exp(nu / 56.79) / np.expm1(nu / 56.79) ** 2,
    )
    assert seen_through(wide, ndl.power_law(-3, 100)) == pytest.approx(
        np.sum(100 / nu) / np.sum(slope / slope[200]), rel=1e-3
    )


def test_channels_of_other_resolutions_and_units():
    cmb, rng = hp.map2alm(sky(32, lmax=64), 64), np.random.default_rng(0)
    channels = []
    for nside, fwhm, unit in [(16, 12, 1), (32, 2, 1e-3), (32, 3, 1)]:
        beam = hp.gauss_beam(np.radians(fwhm), 95)
        values = hp.alm2map(hp.almxfl(cmb, beam), nside) + rng.normal(0, 0.01, 12 * nside**2)
        channels.append(ndl.NeedletField(None, unit * values, beam=beam))
    options = {"bank": ndl.NeedletBank.cosine([0, 25, 45, 64]), "tolerance": 0}
    ilc = ndl.NeedletILC.from_fields(channels, [30, 100, 143], units=["uK", "mK", "uK"], **options)
    assert (ilc.summary.mean_weights[:, 0] != 0).tolist() == [True, False, False, False]
    assert_close(
        ilc.apply(channels).get_maps()[0], hp.alm2map(hp.almxfl(cmb, channels[1].beam), 32), 0.15
    )
    with pytest.raises(ValueError, match=r"channel 2 \(143 GHz\).*units seem mixed"):
        ndl.NeedletILC.from_fields(channels, [30, 100, 143], **options)
    with pytest.raises(ValueError, match=r"too few channels.*scale 1 is resolved by channel 1"):
        ndl.NeedletILC.from_fields(channels, [30, 100, 143], deproject=["tsz", "dust"], **options)


def test_channels_that_add_nothing(tmp_path):
    a, b = sky(8), sky(8) + sky(8, 1)
    cases = {r"channel 0 \(30 GHz\) and channel 2 .* same map": a, "singular": a + 2 * b}
    for words, third in cases.items():
        with pytest.raises(ValueError, match=words):
            ndl.NeedletILC.from_fields(
                [ndl.NeedletField(None, m) for m in (a, b, third)], [30, 44, 70]
            )
    for frame in "GE":
        hp.write_map(tmp_path / frame, sky(8, ord(frame)), coord=frame)
    with pytest.raises(ValueError, match=r"channel 1 \(44 GHz\) are in Galactic and ecliptic"):
        ndl.NeedletILC.from_fields(
            [ndl.NeedletField.from_fits(tmp_path / f) for f in "GE"], [30, 44]
        )
