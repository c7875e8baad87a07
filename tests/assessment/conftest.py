import pytest

from adaptkit.assessment import Assessor
from adaptkit.data import an4
from tests.cli.conftest import adaptkit  # noqa: F401


@pytest.fixture(scope="session")
def assessor():
    return Assessor("english")


@pytest.fixture(scope="session")
def spoken(corpora):
    """Dates and numbers by speakers whom the model has not heard."""
    speech = an4(corpora / "an4").test
    return speech.filter(lambda u: len(u.words) >= 4 and min(map(len, u.words)) > 1)


@pytest.fixture(scope="session")
def date(spoken):
    """ELEVEN TWENTY SEVEN FIFTY SEVEN."""
    return next(utterance for utterance in spoken if utterance.id == "cen8-fcaw-b")
