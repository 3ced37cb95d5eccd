from tests.run.conftest import project, runs  # noqa: F401
