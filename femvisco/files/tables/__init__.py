"""The reader for users' tables, as people and instruments save them. docs/reference/tables.md says what it accepts.

1. `rows` and `workbooks` split a file into cells, and `layout` finds the tables among them.
2. `reading` makes a `Table` of each. Its columns get their meanings from `names`, `vocabulary` and `roles`, and
   `preamble` adds what the lines above the header state.
3. `histories` and `curves` read the columns that they need, and `choice` chooses the table that has those columns.
"""

from femvisco.files.tables.histories import read_history, read_load, read_test, read_tests
from femvisco.files.tables.writing import header_line, write_table

__all__ = ["header_line", "read_history", "read_load", "read_test", "read_tests", "write_table"]
