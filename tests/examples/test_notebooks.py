"""The notebooks are stored without outputs. Building the manual runs them."""

import functools
import hashlib
import http.server
import json
import runpy
import threading
from pathlib import Path

import pandas as pd
import pytest
import xarray as xr

EXAMPLES = Path(__file__).parents[2] / "examples"
NOTEBOOKS = sorted(EXAMPLES.glob("*.ipynb"))
every_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


@pytest.fixture
def sample_data():
    return runpy.run_path(str(EXAMPLES / "sample_data.py"))


@every_notebook
def test_is_stored_without_outputs(path):
    cells = json.loads(path.read_text(encoding="utf-8"))["cells"]
    code = [cell for cell in cells if cell["cell_type"] == "code"]
    assert code
    assert not any(cell["outputs"] or cell["execution_count"] for cell in code)


def test_the_gallery_lists_every_notebook():
    gallery = (EXAMPLES.parent / "docs" / "gallery.md").read_text(encoding="utf-8")
    assert NOTEBOOKS
    assert [path.name for path in NOTEBOOKS if path.name not in gallery] == []


def test_the_hashes_are_those_of_the_files(sample_data, data):
    for name, (_, digest) in sample_data["FILES"].items():
        assert hashlib.sha256(sample_data["fetch"](name).read_bytes()).hexdigest() == digest


def test_a_file_missing_from_the_folder_is_named(sample_data, tmp_path, monkeypatch):
    monkeypatch.setenv("SPHXR_DATA", str(tmp_path))
    with pytest.raises(FileNotFoundError, match="T2m.nc is missing.*unset SPHXR_DATA"):
        sample_data["fetch"]("T2m.nc")
    with pytest.raises(ValueError, match="no sample file 'T3m.nc'"):
        sample_data["fetch"]("T3m.nc")


@pytest.fixture
def mirror(sample_data, tmp_path, monkeypatch):
    """A folder that a server on loopback offers in place of the R packages' repositories."""
    monkeypatch.setattr("pooch.os_cache", lambda name: tmp_path / "cache")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as server:
        url = f"http://127.0.0.1:{server.server_port}/"
        sample_data["fetch"].__globals__.update(GPGP=url, SINKR=url)
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        yield tmp_path
        server.shutdown()


def test_files_in_rs_format_give_the_same_data(sample_data, data, mirror, monkeypatch):
    rdata = pytest.importorskip("rdata", "1.0")
    tracks, sst = sample_data["jason3"](), sample_data["kaplan"]()
    grid = pd.DataFrame({"lon": sst.lon, "lat": sst.lat})
    parts = {"grid": grid, "field": sst.values.astype(float)}
    rdata.write_rda(mirror / "jason3.RData", {"jason3": tracks}, compression=None)
    rdata.write_rda(mirror / "sst.rda", {"sst": parts}, compression=None)
    monkeypatch.delenv("SPHXR_DATA")
    pd.testing.assert_frame_equal(sample_data["jason3"](), tracks)
    xr.testing.assert_equal(sample_data["kaplan"](), sst)


def test_a_failed_or_wrong_download_is_named(sample_data, mirror, monkeypatch):
    pytest.importorskip("rdata")
    monkeypatch.delenv("SPHXR_DATA", raising=False)
    with pytest.raises(OSError, match="could not download .*sst.rda.*set SPHXR_DATA"):
        sample_data["kaplan"]()
    (mirror / "sst.rda").write_text("<html>Please sign in</html>")
    with pytest.raises(ValueError, match="sst.rda is not the expected sample file"):
        sample_data["kaplan"]()


def test_other_values_are_refused(sample_data, data, tmp_path, monkeypatch):
    tracks = sample_data["jason3"]()
    monkeypatch.setenv("SPHXR_DATA", str(tmp_path))
    for table, cause in (tracks[:100], "has the shape"), (tracks[::-1], "has other values"):
        table.to_csv(tmp_path / "jason3.csv")
        with pytest.raises(ValueError, match=f"jason3.csv is not the expected.*windspeed {cause}"):
            sample_data["jason3"]()
