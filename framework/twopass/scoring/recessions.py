"""The recessions of the United States, which real US panels are scored and drawn with."""

import numpy as np

# Peaks and troughs of the US business cycle, from the National Bureau of Economic Research.
_TURNING_POINTS = """
    1926-10 1927-11  1929-08 1933-03  1937-05 1938-06  1945-02 1945-10  1948-11 1949-10
    1953-07 1954-05  1957-08 1958-04  1960-04 1961-02  1969-12 1970-11  1973-11 1975-03
    1980-01 1980-07  1981-07 1982-11  1990-07 1991-03  2001-03 2001-11  2007-12 2009-06
    2020-02 2020-04
"""
# A recession runs from the month after the peak through the trough. Each row ends a month later.
RECESSIONS = np.array(_TURNING_POINTS.split(), dtype="datetime64[M]").reshape(-1, 2)
RECESSIONS += np.timedelta64(1, "M")

FIRST_DATED_MONTH = np.datetime64("1925-01")
