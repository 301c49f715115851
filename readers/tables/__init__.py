"""The one reader of tables: CSV, xlsx and Parquet, as people save them."""

from fairfeeder.readers.tables.names import is_missing, match_names
from fairfeeder.readers.tables.reading import read_table
from fairfeeder.readers.tables.table import Table, capped
from fairfeeder.readers.tables.text import decode_text, read_text

__all__ = ["Table", "capped", "decode_text", "is_missing", "match_names", "read_table", "read_text"]
