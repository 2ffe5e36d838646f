import pytest
from sampling_support import Land


@pytest.fixture
def land(tmp_path):
    return Land(tmp_path)
