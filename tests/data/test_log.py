import json

import pytest
import xarray as xr

import bayespolicy as bp
from bayespolicy.data.log import shared, warnings_in
from tests.readers.studies import read_fully, table


@pytest.mark.parametrize("first_release", [False, True])
def test_saved_notes_keep_their_warnings_and_can_shed_their_ids(first_release, tmp_path):
    frame = table().assign(id=lambda f: "person " + f["id"].astype(str)).drop(0)
    with pytest.warns(bp.AnalysisWarning, match="person 1") as raised:
        data = read_fully(frame)
    assert raised[0].message.code == "dropped_missing_profile"
    path = tmp_path / "fit.nc"
    bp.fit(data, bp.models.Logit("none"), draws=4, progress=False).save(path)
    if first_release:  # which kept only the text
        with xr.open_datatree(path, engine="h5netcdf") as opened:
            tree = opened.load()
        study = {
            key: value for key, value in json.loads(tree.attrs["study"]).items() if key != "shared_notes"
        }
        tree.attrs |= {"format_version": 1, "study": json.dumps(study)}
        tree.to_netcdf(path, engine="h5netcdf")
    notes = bp.load(path).data.notes
    assert notes == data.notes
    (warning,) = warnings_in(map(shared, notes))
    assert warning == "Dropped 1 task with a missing profile."
    assert warning.code.startswith("dropped")
