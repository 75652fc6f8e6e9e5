"""CSV, TSV and Excel files as people save them: cells, then the table among them, then types."""

from numpyro_tpsmooth.data.files.reader import read_table

__all__ = ["read_table"]
