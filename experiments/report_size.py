"""The size of `report.html`, and the CPU time to make it, from 1 to 600 series of simulated noise around a trend.

python experiments/report_size.py [folder to keep the pages in]
"""

import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd

import mortgp as mg
from mortgp.report.page import forecast_page


def simulated(countries: int, sexes: int, causes: int) -> mg.MortalityData:
    levels = {
        "country": [f"SIM_{i:02}" for i in range(countries)],
        "sex": ["female", "male"][:sexes],
        "cause": [f"cause_{i}" for i in range(causes)],
        "age": range(0, 100, 5),
        "year": range(1990, 2020),
    }
    frame = pd.MultiIndex.from_product(list(levels.values()), names=list(levels)).to_frame(index=False)
    rate = np.exp(-9.5 + 0.09 * frame["age"] - 0.015 * (frame["year"] - 1990)) / causes
    frame = frame.assign(age_width=5, exposure=1e6, deaths=np.random.default_rng(0).poisson(1e6 * rate))
    return mg.MortalityData.from_frame(frame).with_provenance(simulated=True, all_causes=True)


if __name__ == "__main__":
    for shape in ((1, 1, 1), (30, 2, 10)):
        fitted = mg.models.create("lee_carter").fit(simulated(*shape))
        forecast, started = fitted.forecast(10, draws=50), time.process_time()
        page, count = forecast_page(fitted, forecast).encode(), len(fitted.data.grid.keys)
        print(f"{count} series: {len(page) / 1e6:.1f} MB, {time.process_time() - started:.1f} s")
        for folder in sys.argv[1:2]:
            Path(folder, f"report_{count}.html").write_bytes(page)
