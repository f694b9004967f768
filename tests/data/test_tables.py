import numpy as np
import pandas as pd
import pytest

from smile_pyro import Dataset, InputError, read_study, write_study
from smile_pyro.data.packing import pack_dataset, unpack_dataset

pytestmark = pytest.mark.filterwarnings("error::smile_pyro.errors.InputWarning")

SOURCE = pd.DataFrame(np.eye(6) + 1, index=[f"K{number}" for number in range(1, 7)])


def dataset(**tables):
    return Dataset({"site": SOURCE}, **tables)


def test_unit_and_count_appear_only_when_given_and_survive(tmp_path):
    assert list(dataset().features) == ["description", "category"]
    (path := tmp_path / "given.csv").write_text('code,Count,unit\nK1,"1,200",mg/dL\nK2,,-\nK3,0.5,\n')
    data = dataset(features=path)
    assert list(data.features) == ["description", "category", "unit", "count"]
    assert list(data.features["unit"]) == ["mg/dL", "-", "", "", "", ""]
    np.testing.assert_array_equal(data.features["count"], [1200, np.nan, 0.5, *[np.nan] * 3])
    write_study(data, tmp_path / "study")
    for other in (
        data.replace(sources={"site": SOURCE * 2}),
        data.replace(features=data.features.copy()),
        data.subset(data.codes),
        read_study(tmp_path / "study"),
        unpack_dataset(pack_dataset(data)),
    ):
        pd.testing.assert_frame_equal(other.features, data.features)


@pytest.mark.parametrize("count", [-1, np.inf, "often", "1,2,3"])
def test_a_bad_count_is_refused(count):
    with pytest.raises(InputError, match="features, row 2: the count is"):
        dataset(features=pd.DataFrame({"code": ["K1", "K2"], "count": [3, count]}))
