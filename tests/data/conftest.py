import pytest

from fedsitl import read_site
from tests.data.clinic import GFR, PATIENTS, write_csv, write_site


@pytest.fixture
def read(tmp_path):
    """Writes the clinic's tables, or these in their place, and reads them by a site file."""

    def reading(patients=PATIENTS, gfr=GFR, keys=(), gfr_keys=(), **options):
        write_csv(tmp_path, patients, gfr, **options)
        return read_site(write_site(tmp_path, keys, gfr_keys))

    return reading
