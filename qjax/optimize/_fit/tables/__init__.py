"""Tables of measurements, as a spreadsheet or a load tester saved them.

`delimited` and `workbook` give the rows of a file, and `headers` finds where the table starts among
them. A `sheet.Sheet` holds its cells, and reads them as numbers with `numerals`. `load_testers`
knows what the columns of Locust and JMeter mean.
"""

from pathlib import Path

from qjax._core.errors import ModelError
from qjax.optimize._fit.tables import delimited, workbook
from qjax.optimize._fit.tables.sheet import Sheet, Wanted, every_column


def read(path: Path, wanted: Wanted = every_column) -> Sheet:
    """The table in a file. A long one keeps the cells of only the `wanted` columns."""
    suffix = path.suffix.lower()
    if suffix in (".xls", ".xlsb", ".ods", ".numbers"):
        raise ModelError(f"qjax does not read {suffix} files. Save the sheet as .xlsx or as CSV.")
    return (workbook if suffix in (".xlsx", ".xlsm") else delimited).read(path, wanted)
