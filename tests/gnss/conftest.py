import copy

import pytest


@pytest.fixture(scope="session")
def made_up():
    pytest.importorskip("sidereon")
    from tests.gnss import receivers

    rover = receivers.observe(range(61), rover=True, clock=0.004)
    return rover, receivers.observe(range(61), rover=False, clock=-0.003)


@pytest.fixture
def records(made_up):
    """A minute of the rover's and the base's records, free to be changed."""
    return copy.deepcopy(made_up)


@pytest.fixture
def write(tmp_path, made_up):
    """Write the three files, from records or from text, and give their paths."""
    from tests.gnss import receivers

    def files(rover=made_up[0], base=made_up[1], navigation=None, version=3):
        paths = [tmp_path / name for name in ("rover.obs", "base.obs", "brdc.nav")]
        for path, data in zip(
            paths, (rover, base, navigation or receivers.navigation()), strict=True
        ):
            data = receivers.rinex(data, version) if isinstance(data, list) else data
            path.write_bytes(data.encode() if isinstance(data, str) else data)
        return paths

    return files
