"""The reader of tables, as people, loggers and spreadsheets save them."""

from estlib.lab.tables.reader import Columns, read_table

__all__ = ["Columns", "read_table"]
