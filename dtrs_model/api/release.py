"""The digest of the source. It stands apart so that `dtrs --version` need not import Polars."""

from dtrs_model.common.release import PACKAGES, digest_of_packages

__all__ = ["PACKAGES", "digest_of_packages"]
