"""Records in Parquet."""

from pathlib import Path

from admm.jobs.errors import UserError
from admm.recipes.texts import decoding
from admm.recipes.texts.records import Contents, Record


def is_parquet(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(4) == b"PAR1"


def read(path: Path) -> Contents:
    import pyarrow.parquet  # tensorflow-datasets brings it.

    try:
        file = pyarrow.parquet.ParquetFile(path)
        unpacked_bytes = 0
        for number in range(file.num_row_groups):
            unpacked_bytes += file.metadata.row_group(number).total_byte_size
        decoding.require_memory(path, unpacked_bytes)
        rows = file.read().to_pylist()
    except pyarrow.ArrowException as error:
        raise UserError(f"{path} is not whole Parquet: {error}") from error
    return Contents([Record(f"row {number}", row) for number, row in enumerate(rows, 1)])
