"""CSV, ECSV and white-space text."""

from blendz_gmm.tables.text.own import ExactTextTable, attributes, write
from blendz_gmm.tables.text.reader import TextTable, sidecar_path

__all__ = ["ExactTextTable", "TextTable", "attributes", "sidecar_path", "write"]
