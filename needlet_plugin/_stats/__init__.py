"""Tests of spectrum fit, Gaussianity and isotropy, and their null laws."""
