"""The covariance of band powers: by formula, or from simulated skies."""
