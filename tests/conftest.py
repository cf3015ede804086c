import pytest
from hypothesis import settings

settings.register_profile("repeatable", derandomize=True, deadline=None, database=None)
settings.load_profile("repeatable")


@pytest.fixture
def cli(monkeypatch, capsys):
    """Run the command in this process, and return its exit status, stdout and stderr."""
    from vinbatch.cli.main import main

    def call(*arguments):
        monkeypatch.setattr("sys.argv", ["vinbatch", *map(str, arguments)])
        with pytest.raises(SystemExit) as stop:
            main()
        return (stop.value.code or 0, *capsys.readouterr())

    return call
