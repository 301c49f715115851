"""The one reader of tables: CSV, xlsx and Parquet, as people save them."""

from forecasts.tables.names import is_missing, match_names
from forecasts.tables.reading import read_table
from forecasts.tables.table import Table, capped
from forecasts.tables.text import decode_text, read_text

__all__ = ["Table", "capped", "decode_text", "is_missing", "match_names", "read_table", "read_text"]
