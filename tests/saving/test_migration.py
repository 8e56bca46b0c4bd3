"""What version 2 did not record, or recorded in another way."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import socpkern as sk
from tests.released.write import PROBES, X, Y, coded_table
from tests.saving.test_saving import forged

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
FOLDER = Path(__file__).parents[1] / "released" / "version_2"
TABLE = coded_table(PROBES)


def test_its_columns_take_every_spelling_and_both_kinds_of_dates(tmp_path):
    respelled = TABLE.assign(
        shop=TABLE.shop.astype(float).astype(str),
        dose=TABLE.dose.astype(float).round(2),
        code=TABLE.code.astype(int),
        band=pd.cut(TABLE.a, [-1.0, 2.0, 5.0]),
        hour=TABLE.hour.dt.tz_convert(None),
        day=TABLE.day.dt.tz_localize("UTC"),
    )
    model = sk.load(FOLDER / "coded.json")
    model.save(tmp_path / "model.json")
    pickled = pickle.loads((FOLDER / "coded.pickle").read_bytes())
    for twin in (model, pickled, sk.load(tmp_path / "model.json")):
        np.testing.assert_array_equal(twin.predict(respelled), model.predict(TABLE))


def test_levels_that_were_rounded_to_doubles_are_found(tmp_path):
    ids = {shop: 123456789012345678 + 1000 * shop + 1 for shop in (7, 20, 100)}

    def lengthen(model):
        labels = [str(int(float(ids[int(level)]))) for level in model["kinds"][5]["levels"]]
        model["kinds"][5]["levels"] = model["kernel"]["columns"][5]["labels"] = labels

    def with_ids(table):
        return table.assign(shop=table.shop.cat.rename_categories(ids))

    expected = sk.load(FOLDER / "coded.json").predict(TABLE)
    model = sk.load(forged("coded", tmp_path, lengthen, version=2))
    np.testing.assert_array_equal(model.predict(with_ids(TABLE)), expected)
    objective = model.report_.objective
    model.set_params(kernel=model.kernel_, lambda_f=model.lambda_f_, interactions="auto")
    assert model.fit(with_ids(coded_table(X)), Y).report_.objective == pytest.approx(
        objective, 2e-3
    )
