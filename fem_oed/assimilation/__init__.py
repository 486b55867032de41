"""The MAP estimate, posterior variances and samples."""
