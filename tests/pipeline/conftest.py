import pytest

from tests.pipeline.slides import make_slide


@pytest.fixture
def slide():
    return make_slide()
