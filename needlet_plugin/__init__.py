"""Spherical needlets for healpy and NaMaster scripts.

The names in ``__all__`` are the public interface. The folders are private.
"""

from ._core.bank import NeedletBank
from ._core.field import NeedletField
from ._core.transform import NeedletCoefficients, inverse, transform
from ._sphere.pixwin import pixel_window
from ._stats.estimator import NeedletEstimator
from ._stats.one_call import gaussianity, goodness_of_fit, isotropy
from ._support.warn import NeedletWarning
