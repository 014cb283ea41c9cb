import numpy as np

import twopass
from tests.helpers import small_panel


class Clashing(twopass.PerAssetStrategy):
    dimensions = {"loading": ("asset", "factor"), "knot": ("knot",), "wide": ("knot",)}

    def prepare(self, window):
        names = ["months", "status", "asset", "factor", "slope", "shared_months", "nu_identified"]
        scalars = {name: np.array(i) for i, name in enumerate(names)}
        return scalars | {"knot": np.array([0.1, 0.2]), "wide": np.full(3, 9.0)}

    def fit(self, block, shared):
        return {
            "slope": np.full(len(block.assets), 7.0),
            "loading": np.full((len(block.assets), 2), 10.0),
            "months": np.full(len(block.assets), 8),
        }

    def forecast(self, month, fitted, shared):
        return fitted["slope"]


def test_no_stored_array_is_hidden_by_its_name():
    fit = twopass.fit(small_panel(n_assets=3, balanced=True), Clashing())
    expected = {
        "shared_shared_months": 0, "shared_status": 1, "shared_asset": 2, "shared_factor": 3,
        "shared_slope": 4, "shared_months": 5, "nu_identified": 6, "slope": 7, "asset_months": 8,
        "wide": 9, "loading": 10, "months": 180, "status": "kept",
    }  # fmt: skip
    assert {name: values.values.flat[0] for name, values in fit.arrays.items()} == expected
    assert fit.arrays["loading"].dims == ("asset", "factor")
    assert list(fit.arrays["knot"]) == [0.1, 0.2]
    assert "Arrays: " in fit.summary()
