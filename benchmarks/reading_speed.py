"""The time to read an R workspace the size of a large ADaM file. Run: python -m benchmarks.reading_speed"""

from __future__ import annotations

import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import rdata

import bayescov as bc

ROWS = 65_000
TEXT_COLUMNS = 70
NUMBER_COLUMNS = 35


def make_table() -> pd.DataFrame:
    """Three columns of text have many different values, as dates and identifiers do."""
    random = np.random.default_rng(1)
    columns = {f"number_{k}": random.normal(size=ROWS) for k in range(NUMBER_COLUMNS)}
    for k in range(TEXT_COLUMNS):
        labels = [f"Label {level}" for level in range(20_000 if k < 3 else 8)]
        columns[f"text_{k}"] = pd.array(random.choice(labels, ROWS), "string[python]")
    return pd.DataFrame(columns, pd.RangeIndex(1, ROWS + 1))


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "table.rda"
        print("Writing the file, which takes far longer than reading it")
        rdata.write_rda(path, {"table": make_table()})
        for title, columns in (("every column", None), ("two columns", ["number_0", "text_0"])):
            start = time.process_time()
            bc.read_table(path, columns=columns, progress=False)
            print(f"{title}: {time.process_time() - start:.1f} s of processor time")


if __name__ == "__main__":
    main()
