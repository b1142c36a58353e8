import pytest

import tcbo_torch as tcbo
from tests.files.samples import SAMPLES


@pytest.fixture(params=SAMPLES)
def sample(request):
    return SAMPLES[request.param]


@pytest.fixture
def saved(tmp_path):
    """Saves text or bytes under a name, and gives the path."""

    def save(content, name="model"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


@pytest.fixture
def refusal(saved):
    """The message with which a file is refused, less the file's name, which must lead it."""

    def refuse(content, name="model", **options):
        path = saved(content, name)
        with pytest.raises(ValueError) as caught:
            tcbo.read(path, **options)
        message = str(caught.value)
        assert message.startswith(str(path)) and message.isprintable()
        return message.removeprefix(str(path))

    return refuse
