"""Every public name."""

from ._bandpowers.bias.deprojection import deprojection_bias
from ._bandpowers.bias.noise import noise_bias
from ._bandpowers.covariance.joint import joint_covariance
from ._bandpowers.namaster.result import Comparison
from ._bandpowers.namaster.side_by_side import compare_pseudo_cl
from ._bandpowers.result import BandPowers
from ._bandpowers.sacc_files import to_sacc
from ._bandpowers.workspace import NeedletWorkspace, compute_coupled_cell, compute_full_master
from ._bispectrum.estimator import NeedletBispectrum
from ._bispectrum.results import BispectrumFit, BispectrumResult
from ._core.apodization import mask_apodization
from ._core.bank import NeedletBank
from ._core.field import NeedletField
from ._core.fill import fill_mask
from ._core.transform import NeedletCoefficients, inverse, transform, transform_to_file
from ._distributions.sup_test import SupTest
from ._io.beams import read_beam
from ._io.spectra import read_spectrum
from ._model.needlet_noise import NeedletNoise
from ._model.planck import planck_spectra
from ._model.simulate import simulate_sky
from ._report.analysis import analyze
from ._report.report import Report
from ._separation.bandpass import Bandpass, read_bandpass
from ._separation.ilc import NeedletILC
from ._separation.responses import modified_black_body, power_law
from ._separation.summary import ILCSummary
from ._simulation.engine import SimulationError
from ._sphere.pixwin import pixel_window
from ._statistics.estimator import NeedletEstimator
from ._statistics.functional import FunctionalTest
from ._statistics.gaussianity import GaussianityResult
from ._statistics.goodness_of_fit import FitResult
from ._statistics.isotropy import IsotropyResult
from ._statistics.minkowski import MinkowskiResult
from ._statistics.modulation.fit import fit_modulation
from ._statistics.modulation.result import ModulationFit
from ._statistics.moment_test import MomentTest
from ._statistics.null_test.result import NullTest
from ._statistics.null_test.splits import SplitTest
from ._statistics.null_test.test import null_test
from ._statistics.one_call import gaussianity, goodness_of_fit, isotropy
from ._statistics.own_statistics import StatisticTest
from ._statistics.peaks import PeakResult, PlaceResult
from ._statistics.sources.catalogue import SourceCatalogue
from ._statistics.sources.search import find_sources
from ._statistics.spectrum_fit.fit import fit_spectrum
from ._statistics.spectrum_fit.result import SpectrumFit
from ._summary.summary import NeedletSummary
from ._support.caveats import Caveat
from ._support.warn import NeedletWarning, ValidityWarning

__all__ = [
    "BandPowers",
    "Bandpass",
    "BispectrumFit",
    "BispectrumResult",
    "Caveat",
    "Comparison",
    "FitResult",
    "FunctionalTest",
    "GaussianityResult",
    "ILCSummary",
    "IsotropyResult",
    "MinkowskiResult",
    "ModulationFit",
    "MomentTest",
    "NeedletBank",
    "NeedletBispectrum",
    "NeedletCoefficients",
    "NeedletEstimator",
    "NeedletField",
    "NeedletILC",
    "NeedletNoise",
    "NeedletSummary",
    "NeedletWarning",
    "NeedletWorkspace",
    "NullTest",
    "PeakResult",
    "PlaceResult",
    "Report",
    "SimulationError",
    "SourceCatalogue",
    "SpectrumFit",
    "SplitTest",
    "StatisticTest",
    "SupTest",
    "ValidityWarning",
    "analyze",
    "compare_pseudo_cl",
    "compute_coupled_cell",
    "compute_full_master",
    "deprojection_bias",
    "fill_mask",
    "find_sources",
    "fit_modulation",
    "fit_spectrum",
    "gaussianity",
    "goodness_of_fit",
    "inverse",
    "isotropy",
    "joint_covariance",
    "mask_apodization",
    "modified_black_body",
    "noise_bias",
    "null_test",
    "pixel_window",
    "planck_spectra",
    "power_law",
    "read_bandpass",
    "read_beam",
    "read_spectrum",
    "simulate_sky",
    "to_sacc",
    "transform",
    "transform_to_file",
]
